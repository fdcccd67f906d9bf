/* The part of a committer that commits chunks. */
#include "shm/alloc/arena.h"
#include "shm/alloc/repair.h"
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

/*
 * A client compares the header's `committed_bytes` with the pool's maximum size to see whether
 * there is room. An older client that sees no room gives up almost at once. So the header does not
 * get the true figure:
 *
 *   - Released huge buffers and memory that is being decommitted are left out, since their room
 *     can soon be used again.
 *   - If the budget is below the maximum size, the difference is added, since it cannot be used.
 */
void bp_committer_publish(const struct bp_committer *committer)
{
	const struct bp_region *region = committer->region;
	const uint64_t staying_bytes = bp_committer_staying(committer);

	atomic_store(&bp_memory_table(region)->budget_bytes, committer->budget_bytes);
	atomic_store(&bp_memory_table(region)->crowded, bp_committer_is_crowded(committer));
	atomic_store(&bp_memory_table(region)->falling_back, committer->n_fallback_chunks > 0);
	atomic_store(&region->header->committed_bytes,
		     staying_bytes - BP_MIN(committer->kept_bytes, staying_bytes) +
			     (region->identity.shape.budget_bytes - committer->budget_bytes));
}

static void occupy(const struct bp_region *region, uint32_t number, uint64_t bytes, uint32_t owner)
{
	struct bp_chunk *chunk = &region->chunks[number];
	struct bp_chunk_memory *memory = bp_chunk_memory(region, number);

	bp_bits_set(region->used_chunks, number);
	bp_store_relaxed(&chunk->bytes, bytes);
	atomic_store(&memory->commit_epoch, bp_chunk_next_epoch(chunk));
	chunk->first_generation = BP_MAX(chunk->next_first_generation & BP_GENERATION_MASK, 1);
	chunk->spare_since_ns = 0;
	bp_holes_recount(region, number);
	atomic_store(&memory->punch_state, BP_PUNCH_DONE);
	BP_KILL_POINT("commit.described");
	atomic_store(&chunk->owner, owner);
}

void bp_committer_reserve(struct bp_committer *committer, uint32_t chunk, uint64_t bytes)
{
	const struct bp_region *region = committer->region;

	occupy(region, chunk, bytes, BP_CHUNK_CHANGING);
	for (uint64_t i = 1; i << region->chunk_shift < bytes; i++)
		occupy(region, chunk + (uint32_t)i, bytes - (i << region->chunk_shift),
		       BP_CHUNK_TAIL);
	BP_KILL_POINT("commit.begun");

	/*
	 * Count the bytes here, but do not publish them in the header until the commit has
	 * succeeded. The header could otherwise show a full pool, and clients would stop asking for
	 * memory.
	 */
	committer->committed_bytes += bytes;
}

int bp_committer_open_tables(struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;
	const int r = bp_backing_commit_tables(&committer->backing, chunk);

	if (r < 0)
		return r;
	BP_KILL_POINT("commit.allocated");
	atomic_store(&region->record_limits[chunk], 1U << region->row_shift);
	bp_add_relaxed(&region->header->counters.n_commits, 1);
	return 0;
}

bool bp_chunk_is_vacant(const struct bp_region *region, uint32_t chunk)
{
	return !bp_bits_test(region->used_chunks, chunk) &&
	       bp_chunk_owner(region, chunk) == BP_CHUNK_VACANT;
}

uint32_t bp_first_vacant(const struct bp_committer *committer)
{
	const uint32_t n_places = bp_committer_n_places(committer);

	for (uint32_t chunk = 0; chunk < n_places; chunk++)
		if (bp_chunk_is_vacant(committer->region, chunk))
			return chunk;
	return committer->region->n_chunks;
}

static unsigned count_spares(const struct bp_region *region, unsigned n_enough)
{
	unsigned n = 0;

	bp_bits_foreach(chunk, region->spare_chunks, region->n_chunks)
		if (bp_chunk_owner(region, chunk) == BP_CHUNK_SPARE && ++n >= n_enough)
			break;
	return n;
}

bool bp_has_spare(const struct bp_region *region)
{
	return count_spares(region, 1) > 0;
}

/*
 * Commits the first `bytes` of the lowest vacant place. Returns the chunk's number, or an error.
 * The chunk's owner is left CHANGING, for the caller to set.
 */
static int commit_chunk(struct bp_committer *committer, uint64_t bytes)
{
	const uint32_t chunk = bp_first_vacant(committer);

	if (bp_committer_room(committer) < bytes || chunk == committer->region->n_chunks)
		return -ENOMEM;

	bp_committer_reserve(committer, chunk, bytes);
	int r = bp_backing_commit_data(&committer->backing, chunk, 0, bytes);
	if (r == 0)
		r = bp_committer_open_tables(committer, chunk);
	if (r < 0)
		bp_committer_decommit(committer);
	return r < 0 ? r : (int)chunk;
}

int bp_committer_add_spare(struct bp_committer *committer)
{
	struct bp_region *region = committer->region;
	const int chunk = commit_chunk(committer, bp_chunk_bytes(region));

	if (chunk < 0)
		return chunk;
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_SPARE);
	BP_KILL_POINT("commit.spare");
	bp_bits_set(region->spare_chunks, (uint32_t)chunk);
	committer->n_pooled_chunks++;
	committer->last_spare = (uint32_t)chunk;
	bp_committer_publish(committer);
	return 0;
}

bool bp_committer_stock(struct bp_committer *committer, unsigned n_spares)
{
	return count_spares(committer->region, n_spares) < n_spares &&
	       !bp_committer_is_crowded(committer) && bp_committer_add_spare(committer) == 0;
}

static int adopt_partial(const struct bp_locked *locked, uint32_t number)
{
	struct bp_chunk *chunk = &locked->region->chunks[number];

	bp_store_relaxed(&chunk->bytes, bp_chunk_bytes(locked->region));
	bp_add_relaxed(&chunk->n_adoptions, 1);
	atomic_store(&chunk->owner, BP_CHUNK_ARENA + locked->number);
	BP_KILL_POINT("commit.partial");
	bp_repair_chunk(locked, number);
	return (int)locked->number;
}

int bp_committer_add_partial(struct bp_committer *committer, uint32_t arena, uint32_t n_pages)
{
	struct bp_region *region = committer->region;
	const int r = commit_chunk(committer, (uint64_t)n_pages << region->page_shift);
	const uint32_t chunk = (uint32_t)r;
	struct bp_locked locked;

	if (r < 0)
		return r;
	bp_holes_record(region, chunk, (struct bp_pages){ n_pages, region->n_pages },
			bp_hole_pages_max(committer));

	/*
	 * Give the chunk to the requested arena, or, if its lock is busy, to any other. If all are
	 * busy, the chunk stays CHANGING, and bp_committer_decommit() gives it back.
	 */
	int taker = -ENOMEM;
	if (arena == BP_FALLBACK_ARENA) {
		locked = bp_committer_fallback(committer);
		taker = adopt_partial(&locked, chunk);
	}
	for (uint32_t i = 0; i < region->n_arenas && taker < 0; i++) {
		if (bp_arena_lock(&locked, region, (arena + i) % region->n_arenas, BP_WAIT_BRIEF) <
		    0)
			continue;
		taker = adopt_partial(&locked, chunk);
		bp_arena_unlock(&locked);
	}
	bp_committer_decommit(committer);
	return taker;
}

int bp_committer_grow(struct bp_committer *committer)
{
	bp_committer_collect(committer);
	if (bp_has_spare(committer->region) || bp_committer_add_spare(committer) == 0)
		return 0;

	/*
	 * Give idle memory back, a slice at a time, until a spare fits. One slice is nearly always
	 * enough.
	 */
	int r;
	uint32_t n_slices = 0;

	bp_committer_evict(committer, 0);
	do {
		bp_committer_decommit(committer);
		r = bp_has_spare(committer->region) ? 0 : bp_committer_add_spare(committer);
	} while (r < 0 && committer->returning_bytes > 0 &&
		 ++n_slices < committer->region->n_chunks);
	return r;
}

void bp_committer_prepare(struct bp_committer *committer)
{
	const struct bp_region *region = committer->region;
	const uint32_t arena = bp_chunk_arena(region, committer->last_spare);

	bp_committer_collect(committer);

	/*
	 * Commit no new spare if the arena that took the last spare has holes. An arena's holes are
	 * filled only when it asks the daemon for memory, and it does not ask while there is a
	 * spare to take.
	 */
	if (arena < region->n_arenas &&
	    atomic_load(&bp_memory_table(region)->arena_has_holes[arena]))
		return;

	/*
	 * Ignore a failure: a client that needs the chunk will ask for it, and get the error then.
	 */
	if (!region->packed)
		bp_committer_stock(committer, bp_committer_spares_kept(committer));
}
