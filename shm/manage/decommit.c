/* The part of a committer that gives chunks back to the kernel, and counts committed bytes. */
#include "shm/manage/committer-internal.h"
#include "shm/share/walk.h"
#include "shm/sync/killpoint.h"

/* The most bytes that one slice decommits. They take the kernel a few milliseconds. */
#define RETURN_SLICE_BYTES (64 * BP_MIB)
/* The same limit for a file that cannot be punched, whose pages must be zeroed instead. */
#define ZERO_SLICE_BYTES (8 * BP_MIB)
/* Punching a chunk's tables takes about as long as decommitting this many bytes of data. */
#define TABLES_COST_BYTES (256 * BP_KIB)

/*
 * Saves the generation at which the next chunk in this place will start: one above the highest in
 * this chunk's records. Decommitting zeroes the records, so without this an old handle could match
 * a new buffer.
 */
static void save_generations(const struct bp_region *region, uint32_t number)
{
	struct bp_chunk *chunk = &region->chunks[number];
	const uint32_t first = bp_read_once(chunk->first_generation);
	uint32_t furthest = 0;

	for (struct bp_place place = { .chunk = number }; place.page < region->n_pages;
	     place.page++) {
		const uint32_t n_records = bp_page_n_records(region, place);

		for (place.slot = 0; place.slot < n_records; place.slot++) {
			const uint64_t word = bp_load_relaxed(
				&region->records[bp_place_index(region, place)].word);
			const uint32_t ahead =
				((uint32_t)(word >> BP_TAG_SHIFT) - first) & BP_GENERATION_MASK;

			if (word)
				furthest = BP_MAX(furthest, ahead);
		}
	}
	chunk->next_first_generation = (first + furthest + 1) & BP_GENERATION_MASK;
}

static void vacate(const struct bp_region *region, uint32_t chunk)
{
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_VACANT);
	BP_KILL_POINT("return.vacated");
	bp_bits_clear(region->used_chunks, chunk);
}

static int close_tables(const struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;

	BP_KILL_POINT("return.begun");
	bp_bits_clear(region->spare_chunks, chunk);
	bp_bits_clear(bp_huge_heads(region), chunk);
	if (atomic_load(&region->record_limits[chunk]))
		save_generations(region, chunk);
	atomic_store(&region->record_limits[chunk], 0);
	atomic_fetch_add(&region->header->cache_epoch, 1);
	BP_KILL_POINT("return.closed");
	return bp_backing_punch_tables(&committer->backing, chunk);
}

/*
 * Gives a chunk that is marked for decommit back to the kernel. If it starts a huge buffer, the
 * buffer's other chunks go too, the last one first. One call gives back about `*allowance_bytes` at
 * most, and lowers `*allowance_bytes` by the work that it did.
 */
static int give_back(const struct bp_committer *committer, uint32_t chunk,
		     uint64_t *allowance_bytes)
{
	const struct bp_region *region = committer->region;
	const uint64_t bytes = bp_chunk_committed(region, chunk);
	const uint64_t n_allowed = BP_MAX(*allowance_bytes >> region->chunk_shift, 1);
	uint32_t end = chunk + 1;

	while (end < region->n_chunks && bp_chunk_owner(region, end) == BP_CHUNK_TAIL)
		end++;

	const uint32_t n = (uint32_t)BP_MIN(end - chunk, n_allowed), start = end - n;
	int r = close_tables(committer, chunk);
	if (r == 0)
		r = bp_backing_punch_data(&committer->backing, start, 0,
					  (uint64_t)n << region->chunk_shift);
	if (r < 0)
		return r;
	BP_KILL_POINT("return.punched");

	if (start > chunk)
		bp_store_relaxed(&region->chunks[chunk].bytes, (uint64_t)(start - chunk)
								       << region->chunk_shift);
	while (end > start)
		vacate(region, --end);
	if (start == chunk)
		atomic_fetch_add(&region->header->counters.n_returns, 1);

	const uint64_t cost_bytes =
		BP_MAX(BP_MIN(bytes, (uint64_t)n << region->chunk_shift), TABLES_COST_BYTES);
	*allowance_bytes -= BP_MIN(cost_bytes, *allowance_bytes);
	return 0;
}

static bool is_returning(const struct bp_committer *committer, uint32_t chunk)
{
	if (bp_chunk_owner(committer->region, chunk) != BP_CHUNK_CHANGING)
		return false;
	for (const struct bp_commit *commit = committer->commits; commit; commit = commit->next)
		if (commit->chunk == chunk)
			return false;
	return true;
}

/* Adds a chunk to the committer's totals, such as its committed bytes and its bytes of holes. */
static void count(struct bp_committer *committer, uint32_t chunk, bool *arena_has_holes)
{
	const struct bp_region *region = committer->region;
	const uint32_t owner = bp_chunk_owner(region, chunk), arena = owner - BP_CHUNK_ARENA;

	if (owner == BP_CHUNK_VACANT)
		bp_bits_clear(region->used_chunks, chunk);
	if (owner == BP_CHUNK_SPARE)
		bp_bits_set(region->spare_chunks, chunk);
	committer->committed_bytes += bp_chunk_committed(region, chunk);
	if (bp_word_state(bp_huge_word(region, chunk)) == BP_STATE_PENDING)
		committer->kept_bytes += bp_chunk_committed(region, chunk);
	committer->n_pooled_chunks += owner == BP_CHUNK_SPARE || bp_owner_is_arena(region, owner);
	committer->n_fallback_chunks += arena == BP_FALLBACK_ARENA;
	if (arena < region->n_arenas && bp_chunk_hole_bytes(region, chunk) > 0) {
		committer->hole_bytes += bp_chunk_hole_bytes(region, chunk);
		arena_has_holes[arena] = true;
	}
}

void bp_committer_decommit(struct bp_committer *committer)
{
	const struct bp_region *region = committer->region;
	uint64_t allowance_bytes = bp_committer_slice(
		committer, committer->backing.can_punch ? RETURN_SLICE_BYTES : ZERO_SLICE_BYTES);
	bool arena_has_holes[BP_ARENAS_MAX] = { false };

	committer->committed_bytes = committer->returning_bytes = committer->hole_bytes = 0;
	committer->kept_bytes = committer->n_pooled_chunks = committer->n_fallback_chunks = 0;
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		/*
		 * If the chunk is marked for decommit, give back as much of it as this slice
		 * allows. The rest counts in `returning_bytes`, which is memory that requests may
		 * wait for. If the kernel refuses, the chunk does not count there, and the next
		 * call tries again.
		 */
		if (is_returning(committer, chunk) &&
		    (allowance_bytes == 0 || give_back(committer, chunk, &allowance_bytes) == 0))
			committer->returning_bytes += bp_chunk_committed(region, chunk);
		count(committer, chunk, arena_has_holes);
	}
	/*
	 * `returning_bytes` is a part of `committed_bytes`. It can come out larger only if a faulty
	 * client overwrote a chunk's size during the loop, so cap it.
	 */
	committer->returning_bytes = BP_MIN(committer->returning_bytes, committer->committed_bytes);
	for (uint32_t arena = 0; arena < region->n_arenas; arena++)
		bp_store_relaxed(&bp_memory_table(region)->arena_has_holes[arena],
				 arena_has_holes[arena]);
	bp_committer_publish(committer);
}

void bp_committer_init(struct bp_committer *committer, struct bp_region *region, int fd,
		       int data_fd)
{
	*committer = (struct bp_committer){
		.region = region,
		.budget_bytes = BP_MAX(bp_region_budget(region), bp_chunk_bytes(region)),
	};
	bp_backing_init(&committer->backing, region, fd, data_fd);
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		bp_committer_adopt_holes(committer, chunk);
		bp_committer_adopt_huge(committer, chunk);
	}
	bp_committer_decommit(committer);
	bp_committer_expire(committer);
}

void bp_committer_resize(struct bp_committer *committer, uint64_t budget_bytes)
{
	committer->budget_bytes = budget_bytes;
	bp_committer_publish(committer);
}

/*
 * How long a chunk has been spare. The clock restarts if an arena has had the chunk since the last
 * call.
 */
static uint64_t spare_for_ns(struct bp_chunk *chunk, uint64_t now_ns)
{
	const uint32_t n_adoptions = bp_load_relaxed(&chunk->n_adoptions);

	if (chunk->spare_since_ns == 0 || chunk->spare_since_ns > now_ns ||
	    chunk->spare_adoptions != n_adoptions) {
		chunk->spare_adoptions = n_adoptions;
		chunk->spare_since_ns = now_ns;
	}
	return now_ns - chunk->spare_since_ns;
}

unsigned bp_committer_shrink(struct bp_committer *committer, uint64_t age_ns, unsigned n_kept)
{
	struct bp_region *region = committer->region;
	const uint64_t now_ns = bp_now_ns();
	unsigned n_young = 0;
	bool any_old = false;

	/*
	 * Keep the first `n_kept` spares, which have the lowest numbers. Arenas take low spares
	 * first, so those are the most likely to be needed again.
	 */
	bp_bits_foreach(number, region->spare_chunks, region->n_chunks) {
		struct bp_chunk *chunk = &region->chunks[number];

		if (bp_chunk_owner(region, number) != BP_CHUNK_SPARE)
			continue;
		if (n_kept > 0) {
			n_kept--;
			committer->last_spare = number;
		} else if (spare_for_ns(chunk, now_ns) < age_ns) {
			n_young++;
		} else {
			/*
			 * A client that finds no spare asks the daemon for memory only if the
			 * header's `committed_bytes` is a chunk below the budget. So zero that
			 * figure before taking the spare away. bp_committer_decommit() then stores
			 * the true one.
			 */
			atomic_store(&region->header->committed_bytes, 0);
			bp_cas32(&chunk->owner, BP_CHUNK_SPARE, BP_CHUNK_CHANGING);
			any_old = true;
		}
	}
	if (any_old)
		bp_committer_decommit(committer);
	return n_young;
}
