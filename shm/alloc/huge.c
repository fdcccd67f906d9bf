#include "shm/alloc/huge.h"

#include "shm/alloc/pending.h"
#include "shm/region/doorbell.h"

uint64_t bp_huge_word(const struct bp_region *region, uint32_t chunk)
{
	if (bp_chunk_owner(region, chunk) != BP_CHUNK_HUGE)
		return 0;

	const uint64_t word = atomic_load(&region->records[bp_huge_index(region, chunk)].word);

	/*
	 * Check again: if the chunk has passed to an arena meanwhile, the word is a small buffer's.
	 */
	return bp_chunk_owner(region, chunk) == BP_CHUNK_HUGE ? word : 0;
}

uint64_t bp_huge_extent(const struct bp_region *region, uint32_t chunk)
{
	const struct bp_memory_table *table = bp_memory_served(region);
	const uint64_t capacity = bp_load_relaxed(&region->chunks[chunk].bytes);
	const uint64_t extent_bytes = table ? atomic_load(&table->chunks[chunk].extent_bytes) : 0;

	return BP_MAX(capacity, extent_bytes);
}

bool bp_huge_suits(const struct bp_region *region, uint64_t extent_bytes, uint64_t capacity)
{
	return capacity <= extent_bytes && extent_bytes / 2 <= capacity &&
	       (capacity - 1) >> region->chunk_shift == (extent_bytes - 1) >> region->chunk_shift;
}

static void set_capacity(const struct bp_region *region, uint32_t first, uint64_t capacity)
{
	const uint64_t chunk_bytes = bp_chunk_bytes(region);

	for (uint32_t number = first; capacity > 0 && number < region->n_chunks; number++) {
		struct bp_chunk *chunk = &region->chunks[number];
		const uint64_t old = bp_load_relaxed(&chunk->bytes);

		if (BP_MIN(old, chunk_bytes) != BP_MIN(capacity, chunk_bytes))
			atomic_store(&bp_chunk_memory(region, number)->commit_epoch,
				     bp_chunk_next_epoch(chunk));
		bp_store_relaxed(&chunk->bytes, capacity);
		capacity -= BP_MIN(capacity, chunk_bytes);
	}
}

static bool take(struct bp_region *region, uint32_t chunk, uint64_t released, uint64_t size)
{
	struct bp_chunk_memory *memory = bp_chunk_memory(region, chunk);
	const uint64_t index = bp_huge_index(region, chunk);
	const uint64_t reusing = bp_word_reusing(released, region->slot_bits);
	const uint64_t capacity = bp_huge_capacity(region, size);

	if (!bp_cas(&region->records[index].word, released, reusing))
		return false;
	BP_KILL_POINT("reuse.taken");
	if (atomic_load(&memory->cutting_slack) ||
	    !bp_huge_suits(region, atomic_load(&memory->extent_bytes), capacity)) {
		bp_pending_add(region, index, reusing);
		return false;
	}

	bp_store_relaxed(&memory->reused, 1);
	bp_store_relaxed(&region->chunks[chunk].huge_size, 0);
	set_capacity(region, chunk, capacity);
	BP_KILL_POINT("reuse.resized");
	bp_store_relaxed(&region->chunks[chunk].huge_size, size);
	atomic_store(&region->records[index].word, bp_word_make(released, region->slot_bits, 1));
	return true;
}

/*
 * Whether released huge buffers may be reused. The daemon must be new enough to maintain the
 * extension's memory table. The pool must also be within its budget; otherwise released buffers
 * have to go back to the kernel.
 */
static bool may_reuse(const struct bp_region *region, uint64_t capacity)
{
	return bp_memory_served(region) && capacity > 0 && bp_region_room(region) >= 0;
}

bool bp_huge_reuse(struct bp_region *region, uint64_t size, uint64_t *handle)
{
	const uint64_t capacity = bp_huge_capacity(region, size);

	if (!may_reuse(region, capacity))
		return false;

	bp_bits_foreach(chunk, bp_huge_heads(region), region->n_chunks) {
		if (!bp_huge_suits(region, bp_huge_extent(region, chunk), capacity))
			continue;

		const uint64_t word = bp_huge_word(region, chunk);
		if (bp_word_state(word) == BP_STATE_PENDING && take(region, chunk, word, size)) {
			*handle = bp_handle_make(word, 0, bp_huge_index(region, chunk));
			return true;
		}
	}
	return false;
}

bool bp_huge_any_reusable(const struct bp_region *region, uint64_t size)
{
	const uint64_t capacity = bp_huge_capacity(region, size);

	if (!may_reuse(region, capacity))
		return false;
	bp_bits_foreach(chunk, bp_huge_heads(region), region->n_chunks)
		if (bp_word_state(bp_huge_word(region, chunk)) == BP_STATE_PENDING &&
		    !atomic_load(&bp_chunk_memory(region, chunk)->cutting_slack) &&
		    bp_huge_suits(region, bp_huge_extent(region, chunk), capacity))
			return true;
	return false;
}

bool bp_huge_is_fresh(const struct bp_region *region, uint64_t handle)
{
	const struct bp_memory_table *table = bp_memory_table(region);
	const uint32_t chunk = bp_index_place(region, bp_handle_index(handle)).chunk;

	return !table || !bp_load_relaxed(&table->chunks[chunk].reused);
}

void bp_huge_announce(struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_served(region);

	/*
	 * While `huge_watched` is set, the daemon looks for released huge buffers on a timer, so it
	 * need not be told of this one. The daemon clears the flag before it looks, so it cannot
	 * miss a buffer that was released while the flag was set.
	 */
	if (table && atomic_load(&table->huge_watched)) {
		bp_doorbell_ring_if_asleep(region);
		return;
	}
	atomic_store(&region->header->huge_backlog, BP_HUGE_BACKLOG_WAITING);
	BP_KILL_POINT("pending.huge");
	bp_doorbell_ring(region);
}
