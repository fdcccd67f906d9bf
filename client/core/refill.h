/*
 * Where memory comes from when a cache has none, in this order: the thread's arena, a spare chunk,
 * the daemon, every other arena, and last whatever all threads of all processes have cached.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

/* Takes 1 to `n` cached buffers, and returns how many. */
int bp_refill(bp_pool *pool, uint32_t home, unsigned size_class, struct bp_cached *buffers,
	      unsigned n);

/* Takes one reference to a buffer with memory of its own. */
int bp_refill_huge(bp_pool *pool, uint64_t size, uint64_t *handle);

/* A private pool has no daemon: it returns released huge buffers and extra spares by itself. */
void bp_refill_decommit(bp_pool *pool, unsigned n_spares_kept);

static inline void bp_refill_decommit_surplus(bp_pool *pool)
{
	/* Two, so that load at a chunk's border does not thrash. */
	if (!pool->link)
		bp_refill_decommit(pool, 2);
}
