/* A chunk's map of page runs, under either policy. With the size table, this is all they differ in.
 */
#pragma once

#include "shm/buddy.h"
#include "shm/fit.h"
#include "shm/region.h"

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

/* These two keep `longest`, the length of the longest free run. */
static inline int32_t bp_runs_take(const struct bp_region *region, void *map, uint32_t n_pages,
				   uint32_t *longest)
{
	if (region->packed)
		return bp_fit_take(map, region->n_pages, n_pages, longest);

	const int32_t page = bp_buddy_take(map, region->max_order, n_pages);
	*longest = bp_buddy_longest(map, region->max_order);
	return page;
}

static inline void bp_runs_give(const struct bp_region *region, void *map, uint32_t page,
				uint32_t n_pages, uint32_t *longest)
{
	if (region->packed) {
		const uint32_t merged = bp_fit_give(map, region->n_pages, page, n_pages);

		*longest = BP_MAX(*longest, merged);
	} else {
		bp_buddy_give(map, region->max_order, page, n_pages);
		*longest = bp_buddy_longest(map, region->max_order);
	}
}
