/*
 * Arenas: taking buffers and giving them back, in batches, under the arena's lock.
 *
 * The records are the truth. A holder of the lock may die between any two writes, and whoever
 * inherits the lock rebuilds the rest (repair.c). Releasing never waits for the lock: it marks the
 * record PENDING and leaves hints for the next holder (pending.c).
 */
#pragma once

#include "shm/alloc/allocation.h"
#include "shm/region/lock.h"

/* Leaves the arena sound, and its pending releases done. -EBUSY. */
int bp_arena_lock(struct bp_locked *locked, struct bp_region *region, uint32_t arena,
		  enum bp_patience patience);

static inline void bp_arena_unlock(const struct bp_locked *locked)
{
	bp_lock_release(&locked->arena->lock);
}

/* bp_arena_give(), for buffers that nobody has taken back as long as the cache epoch is this. */
void bp_arena_give_sure(struct bp_region *region, uint32_t home, const struct bp_cached *buffers,
			unsigned n, uint64_t sure_epoch);

/*
 * Gives back cached buffers, skipping those that were taken back already. Those of arena `home`
 * are freed at once if its lock is to be had; the others are left to their own arenas' threads.
 */
static inline void bp_arena_give(struct bp_region *region, uint32_t home,
				 const struct bp_cached *buffers, unsigned n)
{
	bp_arena_give_sure(region, home, buffers, n, UINT64_MAX);
}
