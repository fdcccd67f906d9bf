/*
 * A chunk's map of which pages are in use, behind one interface for both policies: a tree for
 * policy buddy (buddy.h), and a bitmap for policy packed (fit.h).
 */
#pragma once

#include "shm/alloc/buddy.h"
#include "shm/alloc/fit.h"
#include "shm/region/region.h"

static inline size_t bp_runs_map_bytes(const struct bp_region *region)
{
	return region->packed ? bp_align_up(region->n_pages, 64) / 8 : 2 * (size_t)region->n_pages;
}

static inline void bp_runs_reset(const struct bp_region *region, void *map)
{
	if (region->packed)
		bp_fit_reset(map, region->n_pages);
	else
		bp_buddy_reset(map, region->max_order);
}

static inline bool bp_runs_reserve(const struct bp_region *region, void *map, uint32_t page,
				   uint32_t n_pages)
{
	if (page + n_pages > region->n_pages)
		return false;
	return region->packed ? bp_fit_reserve(map, region->n_pages, page, n_pages)
			      : bp_buddy_reserve(map, region->max_order, page, n_pages);
}

static inline uint32_t bp_runs_longest(const struct bp_region *region, const void *map)
{
	return region->packed ? bp_fit_longest(map, region->n_pages)
			      : bp_buddy_longest(map, region->max_order);
}

/* Runs of one length that follow each other directly in a chunk. */
struct bp_extent {
	uint32_t chunk;
	uint32_t page; /* the first page of the first run */
	uint32_t n_pages; /* the length of each run */
	uint32_t n_runs;
};

/*
 * Takes up to `extent->n_runs` runs, and sets `page` and `n_runs` to what it got. False if it got
 * none.
 */
static inline bool bp_runs_take(const struct bp_region *region, struct bp_extent *extent)
{
	void *map = bp_chunk_metadata(region, extent->chunk);
	struct bp_chunk *chunk = &region->chunks[extent->chunk];
	uint32_t longest = bp_load_relaxed(&chunk->longest);
	int32_t page;

	if (region->packed) {
		page = bp_fit_take(map, region->n_pages, extent->n_pages, &extent->n_runs,
				   &longest);
	} else {
		page = bp_buddy_take(map, region->max_order, extent->n_pages, &extent->n_runs);
		longest = bp_buddy_longest(map, region->max_order);
	}
	bp_store_relaxed(&chunk->longest, longest);
	extent->page = (uint32_t)page;
	return page >= 0;
}

static inline void bp_runs_give(const struct bp_region *region, const struct bp_extent *extent)
{
	void *map = bp_chunk_metadata(region, extent->chunk);
	_Atomic uint32_t *longest = &region->chunks[extent->chunk].longest;

	if (region->packed) {
		const uint32_t merged = bp_fit_give(map, region->n_pages, extent->page,
						    extent->n_pages * extent->n_runs);

		if (merged > bp_load_relaxed(longest))
			bp_store_relaxed(longest, merged);
	} else {
		bp_buddy_give(map, region->max_order, extent->page, extent->n_pages,
			      extent->n_runs);
		bp_store_relaxed(longest, bp_buddy_longest(map, region->max_order));
	}
}
