#include "shm/alloc/gather.h"

#include "shm/alloc/holes.h"
#include "shm/region/lock.h"

/*
 * Runs up to this size stay in their own arena even if it must mark one more chunk for small
 * buffers (gather.h). Longer runs go to a marked chunk of another arena instead.
 */
#define OWN_CHUNK_BYTES_MAX (128 * BP_KIB)

/*
 * A chunk is marked for small buffers (gather.h) while its `small_mark` equals this value. The
 * value changes whenever an arena takes the chunk as a spare. So a reused chunk starts unmarked and
 * nobody has to clear its mark, which older clients would not know to do.
 */
static uint32_t present_mark(const struct bp_region *region, uint32_t chunk)
{
	return bp_load_relaxed(&region->chunks[chunk].n_adoptions) + 1;
}

static bool is_marked(const struct bp_region *region, uint32_t chunk)
{
	return bp_load_relaxed(&bp_chunk_memory(region, chunk)->small_mark) ==
	       present_mark(region, chunk);
}

void bp_gather_mark(const struct bp_region *region, uint32_t chunk)
{
	if (!is_marked(region, chunk))
		bp_store_relaxed(&bp_chunk_memory(region, chunk)->small_mark,
				 present_mark(region, chunk));
}

uint32_t bp_gather_arena(const struct bp_region *region, uint32_t home)
{
	/*
	 * The default number of arenas is at most one for every six chunks of the pool's size
	 * (bp_shape_default_arenas()). A region has two places for each of those chunks, and
	 * `n_chunks` counts places, so divide by 12.
	 */
	const uint32_t n_affordable = BP_MAX(region->n_chunks / 12, 2);

	return home < n_affordable ? home : home % n_affordable;
}

static bool suits(const struct bp_locked *locked, uint32_t chunk, uint32_t n_pages)
{
	return bp_locked_owns(locked, chunk) && bp_chunk_has_run(locked->region, chunk, n_pages) &&
	       is_marked(locked->region, chunk);
}

uint32_t bp_gather_find(const struct bp_locked *locked, uint32_t chosen, uint32_t n_pages)
{
	const struct bp_region *region = locked->region;

	if (region->n_chunks > BP_MANY_PLACES) {
		const uint32_t last = bp_read_once(locked->arena->last_gathered);

		if (is_marked(region, chosen - 1))
			return chosen;
		if (suits(locked, last - 1, n_pages))
			return last;
	}
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		if (suits(locked, chunk, n_pages))
			return locked->arena->last_gathered = chunk + 1;
	return 0;
}

/* Whether the chunk has `n_pages` free pages in a row, or at least that many pages in holes. */
static bool could_have_run(const struct bp_region *region, uint32_t chunk, uint32_t n_pages)
{
	return bp_chunk_has_run(region, chunk, n_pages) ||
	       bp_chunk_hole_bytes(region, chunk) >> region->page_shift >= n_pages;
}

static bool can_get_chunk(const struct bp_region *region, uint32_t arena)
{
	return bp_bits_next(region->spare_chunks, region->n_chunks, 0) < region->n_chunks ||
	       bp_arena_may_grow(region, arena);
}

/*
 * The results of four searches for the lowest-numbered chunk that could hold a run. The `own`
 * searches look only in the caller's arena, and the `marked` searches only at chunks marked for
 * small buffers. A field is n_chunks if its search found nothing.
 */
struct candidates {
	uint32_t own_marked, own, marked, any;
};

static struct candidates find_candidates(const struct bp_region *region, uint32_t arena,
					 uint32_t n_pages)
{
	const uint32_t none = region->n_chunks;
	struct candidates found = { none, none, none, none };

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint32_t owner = bp_chunk_arena(region, chunk);

		if (owner >= region->n_arenas || !could_have_run(region, chunk, n_pages))
			continue;
		found.any = BP_MIN(found.any, chunk);
		if (owner == arena)
			found.own = BP_MIN(found.own, chunk);
		if (!is_marked(region, chunk))
			continue;
		found.marked = BP_MIN(found.marked, chunk);
		if (owner == arena) {
			found.own_marked = chunk;
			break;
		}
	}
	return found;
}

uint32_t bp_gather_choose(const struct bp_region *region, uint32_t arena, uint32_t n_pages)
{
	const struct candidates found = find_candidates(region, arena, n_pages);
	const uint32_t none = region->n_chunks;
	uint32_t chunk = found.own_marked;

	/*
	 * If no marked chunk of this arena has room, a run above OWN_CHUNK_BYTES_MAX goes to the
	 * lowest chunk of any arena, preferably a marked one. That keeps the number of marked
	 * chunks low. Using another arena's lock costs little here, because such runs are allocated
	 * only a few at a time. A shorter run stays in this arena as long as the arena has room or
	 * can get a new chunk.
	 */
	if (chunk == none && (uint64_t)n_pages << region->page_shift > OWN_CHUNK_BYTES_MAX)
		chunk = found.marked != none ? found.marked : found.any;
	if (chunk == none)
		chunk = found.own;
	if (chunk == none && !can_get_chunk(region, arena))
		chunk = found.marked;
	if (chunk == none)
		return BP_ANY_ARENA;

	bp_gather_mark(region, chunk);
	arena = bp_chunk_arena(region, chunk);
	return arena < region->n_arenas ? arena : BP_ANY_ARENA;
}

/* Whether the run fits in `lowest->chunk`, counting holes as free. Sets `lowest->is_committed`. */
static bool find_in_chunk(struct bp_region *region, uint32_t n_pages, struct bp_lowest *lowest)
{
	const uint32_t chunk = lowest->chunk;
	struct bp_pages pages;

	if (atomic_load(&region->arenas[lowest->arena].lock.word) & BP_LOCK_STALLED)
		return false;
	lowest->is_committed = bp_chunk_has_run(region, chunk, n_pages);
	if (bp_chunk_hole_bytes(region, chunk) == 0 ||
	    (lowest->is_committed && region->n_chunks > BP_FEW_PLACES))
		return lowest->is_committed;
	if (!bp_holes_find_run(region, chunk, n_pages, UINT64_MAX, &pages))
		return false;
	lowest->is_committed =
		bp_bits_next(bp_chunk_hole_map(region, chunk), pages.end, pages.start) >= pages.end;
	return true;
}

struct bp_lowest bp_gather_lowest(struct bp_region *region, uint32_t arena, uint32_t n_pages,
				  bool is_small)
{
	/*
	 * The place after the last chunk visited. For a large run, the loop stops at the first
	 * vacant place, and this is then that place.
	 */
	uint32_t after_last = 0;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		struct bp_lowest lowest = { .chunk = chunk,
					    .arena = bp_chunk_arena(region, chunk) };

		if (is_small && (lowest.arena != arena || !is_marked(region, chunk)))
			continue;
		if (!is_small && chunk > after_last)
			break;
		after_last = chunk + 1;
		if (bp_chunk_owner(region, chunk) == BP_CHUNK_SPARE)
			return (struct bp_lowest){ chunk, arena, true };
		if (lowest.arena < region->n_arenas && find_in_chunk(region, n_pages, &lowest))
			return lowest;
	}
	return (struct bp_lowest){ is_small ? region->n_chunks : after_last, arena, false };
}
