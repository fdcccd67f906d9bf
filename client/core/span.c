/*
 * A span is a range of the pool that an io_uring has registered (see span.h). It is valid only if
 * none of its pages has been a hole since bp_span_find() found it.
 *
 * To make a hole, the daemon sets the pages' bits in the chunk's map of holes, punches the pages,
 * and changes the chunk's epoch. To fill a hole, it commits the pages, raises the chunk's
 * `n_recommits`, and clears the bits. So a check reads the bits first and `n_recommits` second. If
 * the bits are clear, the span has no hole now. If `n_recommits` is also unchanged, it has had none
 * in between.
 */
#include "client/core/span.h"

#include "client/core/pool.h"
#include "shm/region/doorbell.h"
#include "shm/region/memory-table.h"

static uint32_t chunk_of(const struct bp_region *region, size_t offset)
{
	return (uint32_t)(offset >> region->chunk_shift);
}

static uint32_t page_of(const struct bp_region *region, size_t offset)
{
	return (uint32_t)(offset >> region->page_shift) & (region->n_pages - 1);
}

/* How many bytes of this range, counted in whole pages, lie in holes. */
static size_t hole_bytes(const struct bp_region *region, size_t start, size_t bytes)
{
	const _Atomic uint64_t *holes = bp_chunk_hole_map(region, chunk_of(region, start));
	const uint32_t end = page_of(region, start + bytes - 1) + 1;
	size_t n_pages = 0;

	for (uint32_t page = page_of(region, start); (page = bp_bits_next(holes, end, page)) < end;
	     page++)
		n_pages++;
	return n_pages << region->page_shift;
}

/*
 * Whether pinning the 2 MiB block at `offset` could keep the daemon from finishing a hole in it.
 * The kernel cannot punch part of a huge page while any other part of that page is pinned.
 */
static bool would_block_punch(const struct bp_region *region, size_t offset)
{
	const size_t block_bytes = BP_MIN(BP_BLOCK_BYTES, bp_chunk_bytes(region));

	return atomic_load(&bp_chunk_memory(region, chunk_of(region, offset))->punch_state) !=
		       BP_PUNCH_DONE &&
	       hole_bytes(region, offset & ~(block_bytes - 1), block_bytes) > 0;
}

bool bp_span_find(const bp_pool *pool, size_t at, unsigned shift, struct bp_span *span)
{
	const struct bp_region *region = &pool->region;
	const uint32_t chunk = chunk_of(region, at);
	const size_t chunk_start = (size_t)chunk << region->chunk_shift;
	size_t start = at >> shift << shift, end = start + ((size_t)1 << shift);
	uint64_t chunk_bytes = 0;

	*span = (struct bp_span){ .epoch = bp_pool_chunk_epoch(pool, chunk, &chunk_bytes) };

	/* The last chunk of a huge buffer is committed only in part. */
	end = BP_MIN(end, chunk_start + chunk_bytes);
	if (bp_memory_table(region)) {
		const struct bp_chunk_memory *memory = bp_chunk_memory(region, chunk);
		uint32_t first = page_of(region, start), last = first;

		span->commit_epoch = atomic_load(&memory->commit_epoch);
		span->n_recommits = atomic_load(&memory->n_recommits);
		if (would_block_punch(region, at))
			return false;
		while (last <= page_of(region, at)) {
			first = last;
			if (!bp_chunk_next_committed(region, chunk, &first, &last))
				return false;
		}
		start = chunk_start + ((size_t)first << region->page_shift);
		end = BP_MIN(end, chunk_start + ((size_t)last << region->page_shift));
	}
	span->start = start;
	span->bytes = (uint32_t)(end - start);
	return span->epoch != 0 && start <= at && at < end;
}

static bp_noinline enum bp_span_state examine(const struct bp_region *region, struct bp_span *span,
					      uint32_t epoch)
{
	/*
	 * The chunk's epoch has changed. An epoch of 0 means that the chunk is decommitted. A
	 * region without the extension has no holes, so there any change means that the whole chunk
	 * was decommitted. In both cases the span is gone.
	 */
	if (epoch == 0 || !bp_memory_table(region))
		return BP_SPAN_GONE;
	if (!bp_memory_served(region))
		return BP_SPAN_OUTDATED;

	const struct bp_chunk_memory *memory =
		bp_chunk_memory(region, chunk_of(region, span->start));
	const size_t lost_bytes = hole_bytes(region, span->start, span->bytes);

	if (lost_bytes >= span->bytes || atomic_load(&memory->commit_epoch) != span->commit_epoch)
		return BP_SPAN_GONE;
	if (atomic_load(&memory->n_recommits) != span->n_recommits)
		return BP_SPAN_OUTDATED;
	if (lost_bytes > 0 || would_block_punch(region, span->start))
		return BP_SPAN_PUNCHED;
	span->epoch = epoch;
	return BP_SPAN_WHOLE;
}

enum bp_span_state bp_span_check(const bp_pool *pool, struct bp_span *span)
{
	const uint32_t epoch =
		bp_pool_chunk_epoch(pool, chunk_of(&pool->region, span->start), NULL);

	return bp_likely(epoch == span->epoch) ? BP_SPAN_WHOLE
					       : examine(&pool->region, span, epoch);
}

bool bp_span_may_be_huge(const bp_pool *pool)
{
	const enum bp_thp thp = bp_region_thp(&pool->region);

	return pool->region.identity.flags & BP_REGION_HUGE_PAGES || thp == BP_THP_WORKS ||
	       thp == BP_THP_SCARCE;
}

uint32_t bp_span_change_count(const bp_pool *pool)
{
	const struct bp_memory_table *table = bp_memory_table(&pool->region);

	return bp_pool_return_count(pool) + (table ? atomic_load(&table->n_punches) : 0);
}

void bp_span_unpinned(bp_pool *pool)
{
	bp_doorbell_ring_if_asleep(&pool->region);
}
