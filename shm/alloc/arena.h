/*
 * Arenas: taking buffers and giving them back, in batches, under the arena's lock.
 *
 * The records are the truth. The lock's holder may die between any two writes, and whoever
 * inherits the lock rebuilds the rest (repair.c). Releasing never waits for the lock: it marks the
 * record PENDING and leaves hints for the lock's next holder (pending.c).
 */
#pragma once

#include "shm/alloc/allocation.h"
#include "shm/region/lock.h"

/* Locks an arena, repairs it if need be, and frees its PENDING buffers. Returns 0 or -EBUSY. */
int bp_arena_lock(struct bp_locked *locked, struct bp_region *region, uint32_t arena,
		  enum bp_patience patience);

static inline void bp_arena_unlock(const struct bp_locked *locked)
{
	bp_lock_release(&locked->arena->lock);
}

/*
 * As bp_arena_give(), but faster while the cache epoch is still `sure_epoch`: the caller knows that
 * none of the buffers has been reclaimed in that epoch.
 */
void bp_arena_give_sure(struct bp_region *region, uint32_t home, const struct bp_cached *buffers,
			unsigned n, uint64_t sure_epoch);

/*
 * Gives back cached buffers, skipping those that have been reclaimed. Buffers of arena `home` are
 * freed at once if its lock is free; all others are left PENDING.
 */
static inline void bp_arena_give(struct bp_region *region, uint32_t home,
				 const struct bp_cached *buffers, unsigned n)
{
	bp_arena_give_sure(region, home, buffers, n, UINT64_MAX);
}
