#include "shm/alloc/chunks.h"

#include "shm/alloc/chunklist.h"
#include "shm/alloc/gather.h"
#include "shm/region/doorbell.h"

/*
 * An arena sorts its chunks into six lists by usage, the percentage of their pages in use. A chunk
 * moves to a lower list when its usage falls below `lower`, and to a higher one when it reaches
 * `upper`. The ranges overlap, so that a chunk does not move back and forth.
 */
static const struct {
	uint8_t lower, upper;
} bounds[BP_LISTS] = {
	[BP_QINIT] = { 0, 25 },	 [BP_Q000] = { 1, 50 },	  [BP_Q025] = { 25, 75 },
	[BP_Q050] = { 50, 100 }, [BP_Q075] = { 75, 100 }, [BP_Q100] = { 100, 101 },
};

static void join_gap_list(const struct bp_locked *locked, uint32_t number)
{
	struct bp_chunk *chunk = &locked->region->chunks[number];
	struct bp_gaps *gaps = &locked->arena->gaps;
	const uint32_t list = bp_gap_list(bp_load_relaxed(&chunk->longest));

	if (!locked->region->packed)
		return;
	chunk->gap_list = list;
	bp_chunklist_join(locked, BP_BY_GAP, &gaps->first[list], number);
	gaps->filled[list / 64] |= UINT64_C(1) << (list % 64);
}

static void leave_gap_list(const struct bp_locked *locked, uint32_t number)
{
	const uint32_t list = bp_read_once(locked->region->chunks[number].gap_list) % BP_GAP_LISTS;
	struct bp_gaps *gaps = &locked->arena->gaps;

	if (!locked->region->packed)
		return;
	bp_chunklist_leave(locked, BP_BY_GAP, &gaps->first[list], number);
	if (!gaps->first[list])
		gaps->filled[list / 64] &= ~(UINT64_C(1) << (list % 64));
}

/*
 * Under policy packed, moves a chunk to the list that matches its longest free run (see
 * bp_gap_list()). Call it after `longest` has changed.
 */
static inline void update_gap_list(const struct bp_locked *locked, uint32_t number)
{
	const struct bp_chunk *chunk = &locked->region->chunks[number];

	if (locked->region->packed &&
	    chunk->gap_list != bp_gap_list(bp_load_relaxed(&chunk->longest))) {
		leave_gap_list(locked, number);
		join_gap_list(locked, number);
	}
}

/*
 * Finds the chunk whose longest free run fits `n_pages` most tightly. Returns a link to it (its
 * number plus 1), or 0.
 */
static uint32_t find_by_gap(const struct bp_locked *locked, uint32_t n_pages)
{
	const struct bp_gaps *gaps = &locked->arena->gaps;

	for (uint32_t list = bp_gap_list(n_pages); list < BP_GAP_LISTS; list = (list | 63) + 1) {
		const uint64_t rest = bp_read_once(gaps->filled[list / 64]) >> (list % 64);

		if (rest)
			return bp_read_once(gaps->first[list + (uint32_t)__builtin_ctzll(rest)]);
	}
	return 0;
}

static const uint8_t search_order[] = { BP_Q050, BP_Q025, BP_Q000, BP_QINIT, BP_Q075 };

unsigned bp_chunk_usage(const struct bp_region *region, uint32_t chunk)
{
	const uint32_t stored = bp_load_relaxed(&region->chunks[chunk].n_free_pages);
	const uint32_t n_free = BP_MIN(stored, region->n_pages);

	return n_free ? BP_MIN(99, 100 - (n_free * 100 >> region->max_order)) : 100;
}

bool bp_list_fits(enum bp_list_id list, unsigned usage)
{
	return usage >= bounds[list].lower && usage < bounds[list].upper;
}

static void join(const struct bp_locked *locked, uint32_t number, enum bp_list_id id)
{
	struct bp_chunk_list *list = &locked->arena->lists[id];
	struct bp_chunk *chunk = &locked->region->chunks[number];

	bp_store_relaxed(&chunk->list, id);
	bp_chunklist_join(locked, BP_BY_USAGE, &list->first, number);
	list->longest = BP_MAX(list->longest, bp_load_relaxed(&chunk->longest));
}

static void leave(const struct bp_locked *locked, uint32_t number, enum bp_list_id id)
{
	bp_chunklist_leave(locked, BP_BY_USAGE, &locked->arena->lists[id].first, number);
}

static enum bp_list_id list_of(const struct bp_locked *locked, uint32_t chunk)
{
	const uint32_t id = bp_load_relaxed(&locked->region->chunks[chunk].list);

	if (id < BP_LISTS)
		return id;
	bp_locked_damage(locked, "a chunk's list number");
	return BP_QINIT;
}

static enum bp_list_id rise(enum bp_list_id id, unsigned usage)
{
	while (usage >= bounds[id].upper)
		id++;
	return id;
}

void bp_chunks_enter(const struct bp_locked *locked, uint32_t chunk)
{
	join(locked, chunk, rise(BP_QINIT, bp_chunk_usage(locked->region, chunk)));
	join_gap_list(locked, chunk);
}

static void turn_spare(const struct bp_locked *locked, uint32_t chunk)
{
	leave_gap_list(locked, chunk);
	BP_KILL_POINT("chunk.unlisted");
	atomic_store(&locked->region->chunks[chunk].owner, BP_CHUNK_SPARE);
	BP_KILL_POINT("chunk.given_up");
	bp_bits_set(locked->region->spare_chunks, chunk);
}

bool bp_chunks_give_up(const struct bp_locked *locked, uint32_t chunk)
{
	if (bp_chunk_usage(locked->region, chunk) > 0)
		return false;
	leave(locked, chunk, list_of(locked, chunk));
	turn_spare(locked, chunk);
	return true;
}

void bp_chunks_hand_over(const struct bp_locked *locked, uint32_t chunk)
{
	leave(locked, chunk, list_of(locked, chunk));
	leave_gap_list(locked, chunk);
	atomic_store(&locked->region->chunks[chunk].owner, BP_CHUNK_CHANGING);
	BP_KILL_POINT("chunk.handed_over");
}

void bp_chunks_give(const struct bp_locked *locked, const struct bp_extent *extent)
{
	const struct bp_region *region = locked->region;
	struct bp_chunk *chunk = &region->chunks[extent->chunk];
	const enum bp_list_id from = list_of(locked, extent->chunk);
	struct bp_chunk_list *list = &locked->arena->lists[from];

	bp_runs_give(region, extent);
	BP_KILL_POINT("run.given");
	bp_store_relaxed(&chunk->n_free_pages,
			 bp_load_relaxed(&chunk->n_free_pages) + extent->n_pages * extent->n_runs);
	update_gap_list(locked, extent->chunk);

	const unsigned usage = bp_chunk_usage(region, extent->chunk);
	if (usage >= bounds[from].lower) {
		list->longest = BP_MAX(list->longest, bp_load_relaxed(&chunk->longest));
		return;
	}

	leave(locked, extent->chunk, from);
	if (usage == 0) {
		turn_spare(locked, extent->chunk);
		return;
	}

	enum bp_list_id to = from;
	while (usage < bounds[to].lower)
		to--;
	join(locked, extent->chunk, to);
}

/* Updates a chunk's count of free pages and its lists, after pages have been taken from its map. */
static inline void count_taken(const struct bp_locked *locked, uint32_t number,
			       enum bp_list_id from, uint32_t n_pages)
{
	struct bp_chunk *chunk = &locked->region->chunks[number];

	BP_KILL_POINT("run.taken");
	bp_store_relaxed(&chunk->n_free_pages, bp_load_relaxed(&chunk->n_free_pages) - n_pages);
	update_gap_list(locked, number);

	const enum bp_list_id to = rise(from, bp_chunk_usage(locked->region, number));
	if (to != from) {
		leave(locked, number, from);
		join(locked, number, to);
	}
}

static bool take_from_chunk(const struct bp_locked *locked, uint32_t number, enum bp_list_id from,
			    struct bp_extent *extent)
{
	extent->chunk = number;
	if (!bp_runs_take(locked->region, extent))
		return false;
	count_taken(locked, number, from, extent->n_pages * extent->n_runs);
	return true;
}

bool bp_chunks_reserve(const struct bp_locked *locked, uint32_t chunk, uint32_t page,
		       uint32_t n_pages)
{
	const struct bp_region *region = locked->region;
	void *map = bp_chunk_metadata(region, chunk);

	if (!bp_runs_reserve(region, map, page, n_pages))
		return false;
	bp_store_relaxed(&region->chunks[chunk].longest, bp_runs_longest(region, map));
	count_taken(locked, chunk, list_of(locked, chunk), n_pages);
	return true;
}

/*
 * Finds the list's first chunk with a free run of `n_pages`, and returns a link to it (its number
 * plus 1), or 0. The list's `longest` is only an upper bound on its chunks' free runs. A failed
 * search makes it exact, so that later requests of this size skip the list.
 */
static uint32_t find_in_list(const struct bp_locked *locked, enum bp_list_id id, uint32_t n_pages)
{
	struct bp_chunk_list *list = &locked->arena->lists[id];
	uint32_t link = bp_read_once(list->first), longest = 0, n_steps = 0;

	for (const struct bp_chunk *chunk; (chunk = bp_chunklist_follow(locked, link));) {
		if (bp_load_relaxed(&chunk->longest) >= n_pages)
			return link;
		if (++n_steps > locked->region->n_chunks) {
			bp_locked_damage(locked, "a chunk list");
			break;
		}
		longest = BP_MAX(longest, bp_load_relaxed(&chunk->longest));
		link = bp_read_once(chunk->links[BP_BY_USAGE].next);
	}
	list->longest = longest;
	return 0;
}

static uint32_t find_in_lists(const struct bp_locked *locked, const struct bp_class *spec,
			      bool skipped_too)
{
	uint32_t link = 0;

	for (size_t i = 0; i < BP_ARRAY_SIZE(search_order) && !link; i++) {
		const enum bp_list_id id = search_order[i];

		if (locked->arena->lists[id].longest < spec->n_pages)
			continue;

		const uint64_t most_bytes =
			bp_chunk_bytes(locked->region) * (100U - BP_MAX(1, bounds[id].lower)) / 100;
		if (skipped_too || spec->bytes <= most_bytes)
			link = find_in_list(locked, id, spec->n_pages);
	}
	return link;
}

/* Chooses the arena's chunk for a run of this class. Returns the chunk's number plus 1, or 0. */
static uint32_t choose(const struct bp_locked *locked, const struct bp_class *spec,
		       enum bp_reach reach)
{
	const uint32_t link = locked->region->packed ? find_by_gap(locked, spec->n_pages)
						     : find_in_lists(locked, spec, false);

	if (!bp_chunklist_follow(locked, link))
		return 0;
	return reach == BP_REACH_GATHERED ? bp_gather_find(locked, link, spec->n_pages) : link;
}

static bool take_from_link(const struct bp_locked *locked, uint32_t link, struct bp_extent *extent)
{
	if (!link)
		return false;
	if (take_from_chunk(locked, link - 1, list_of(locked, link - 1), extent))
		return true;
	bp_locked_damage(locked, "a chunk's longest free run");
	return false;
}

/* Clears a chunk's bit in `spare_chunks`, unless the chunk has turned spare again meanwhile. */
static void unhint(struct bp_region *region, uint32_t chunk)
{
	bp_bits_clear(region->spare_chunks, chunk);
	if (bp_chunk_owner(region, chunk) == BP_CHUNK_SPARE)
		bp_bits_set(region->spare_chunks, chunk);
}

static bool take_from_spare(const struct bp_locked *locked, struct bp_extent *extent)
{
	struct bp_region *region = locked->region;

	bp_bits_foreach(number, region->spare_chunks, region->n_chunks) {
		struct bp_chunk *chunk = &region->chunks[number];

		if (!bp_cas32(&chunk->owner, BP_CHUNK_SPARE, BP_CHUNK_ARENA + locked->number)) {
			unhint(region, number);
			continue;
		}
		BP_KILL_POINT("chunk.adopted");
		unhint(region, number);
		bp_add_relaxed(&chunk->n_adoptions, 1);
		bp_runs_reset(region, bp_chunk_metadata(region, number));
		bp_store_relaxed(&chunk->n_free_pages, region->n_pages);
		bp_store_relaxed(&chunk->longest, region->n_pages);
		bp_chunks_enter(locked, number);

		/*
		 * If that was the last spare, wake the daemon so that it commits another in
		 * advance.
		 */
		if (bp_bits_next(region->spare_chunks, region->n_chunks, number) >=
			    region->n_chunks &&
		    bp_region_may_grow(region))
			bp_doorbell_ring(region);
		return take_from_chunk(locked, number, BP_QINIT, extent);
	}
	return false;
}

static bool take_lowest(const struct bp_locked *locked, struct bp_extent *extent)
{
	const struct bp_region *region = locked->region;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		if (bp_chunk_owner(region, chunk) == BP_CHUNK_SPARE &&
		    take_from_spare(locked, extent))
			return true;
		if (bp_locked_owns(locked, chunk) &&
		    bp_chunk_has_run(region, chunk, extent->n_pages))
			return take_from_link(locked, chunk + 1, extent);
	}
	return false;
}

bool bp_chunks_take(const struct bp_locked *locked, const struct bp_class *spec,
		    enum bp_reach reach, uint32_t n_runs, struct bp_extent *extent)
{
	const struct bp_region *region = locked->region;

	*extent = (struct bp_extent){ .n_pages = spec->n_pages, .n_runs = n_runs };
	if (reach == BP_REACH_LOWEST)
		return take_lowest(locked, extent);

	const bool taken = take_from_link(locked, choose(locked, spec, reach), extent) ||
			   (reach >= BP_REACH_SPARE && take_from_spare(locked, extent)) ||
			   (reach >= BP_REACH_ALL && !region->packed &&
			    take_from_link(locked, find_in_lists(locked, spec, true), extent));

	if (taken && reach != BP_REACH_GATHERED && bp_size_is_small(region, spec->bytes) &&
	    bp_memory_table(region))
		bp_gather_mark(region, extent->chunk);
	return taken;
}
