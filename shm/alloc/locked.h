/*
 * An arena whose lock the caller holds. A function that takes a struct bp_locked runs under that
 * lock.
 */
#pragma once

#include "shm/region/region.h"

#define BP_ANY_ARENA UINT32_MAX

struct bp_locked {
	struct bp_region *region;
	struct bp_arena *arena;
	uint32_t number;
};

static inline bool bp_locked_owns(const struct bp_locked *locked, uint32_t chunk)
{
	return chunk < locked->region->n_chunks &&
	       bp_chunk_arena(locked->region, chunk) == locked->number;
}

/*
 * Reports that one of the arena's maps, lists or counts is damaged, and flags the arena so that the
 * lock's next holder rebuilds them from the records. Returns -EUCLEAN.
 */
static inline int bp_locked_damage(const struct bp_locked *locked, const char *what)
{
	locked->arena->unsound = 1;
	return bp_region_damage(locked->region, what);
}
