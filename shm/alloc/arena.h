/*
 * Arenas: allocating and freeing buffers, in batches, under the arena's lock.
 *
 * The lock's holder may die between any two writes. Whoever then takes the lock over rebuilds the
 * arena's maps and lists from the buffers' records (repair.c). A release never waits for the lock:
 * it marks the record PENDING, and the lock's next holder frees the buffer (pending.h).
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
 * As bp_arena_give() below, but faster. `sure_epoch` is a cache epoch at which the caller knew that
 * none of the buffers had been reclaimed. If the epoch is still the same, each buffer is freed
 * without a compare-and-swap.
 */
void bp_arena_give_sure(struct bp_region *region, uint32_t home, const struct bp_cached *buffers,
			unsigned n, uint64_t sure_epoch);

/*
 * Returns cached buffers to their arenas, skipping those that have been reclaimed meanwhile.
 * Buffers of arena `home` are freed at once if its lock is free; all others are left PENDING.
 */
static inline void bp_arena_give(struct bp_region *region, uint32_t home,
				 const struct bp_cached *buffers, unsigned n)
{
	bp_arena_give_sure(region, home, buffers, n, UINT64_MAX);
}
