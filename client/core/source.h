/*
 * Where memory comes from when a cache has none, in this order: the thread's arena, a spare chunk,
 * the daemon, every other arena, and last whatever all threads of all processes have cached.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

/* Takes 1 to `n` cached buffers, and returns how many. */
int bp_source_take(bp_pool *pool, uint32_t home, unsigned size_class, struct bp_cached *buffers,
		   unsigned n);

/* Takes one reference to a buffer with memory of its own. */
int bp_source_take_huge(bp_pool *pool, uint64_t size, uint64_t *handle);

/* A private pool has no daemon: it returns released huge buffers and extra spares by itself. */
void bp_source_return(bp_pool *pool, unsigned n_spares_kept);

static inline void bp_source_tidy(bp_pool *pool)
{
	/* Two, so that load at a chunk's border does not thrash. */
	if (!pool->link)
		bp_source_return(pool, 2);
}
