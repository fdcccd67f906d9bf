/*
 * Where memory comes from when a cache has none, in this order: the thread's arena, a spare chunk,
 * the daemon, every other arena, whatever all threads of all processes have cached, and last the
 * messages that wait only for lossy subscribers.
 *
 * The room that the daemon makes is not reserved, and a lock may be held by a preempted thread.
 * Neither is a reason to fail: a thread goes on until the daemon refuses and every arena has been
 * searched, or until the daemon or a lock's holder has shown no sign of life for seconds.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

/*
 * bp_alloc_wait() has a deadline of its own, and will try again, so it passes this where other
 * callers pass NULL. A refill then waits for no stopped process, and does not count a want of room
 * as a failure.
 */
struct bp_retry {
	bool met_lock; /* set where the refill would have waited */
};

void bp_refill_count_failure(bp_pool *pool);

/* Takes 1 to `n` cached buffers, and returns how many. */
int bp_refill(bp_pool *pool, uint32_t home, unsigned size_class, struct bp_cached *buffers,
	      unsigned n, struct bp_retry *retry);

/* Takes one reference to a buffer with memory of its own. */
int bp_refill_huge(bp_pool *pool, uint64_t size, uint64_t *handle, struct bp_retry *retry);

/* A private pool has no daemon: it returns released huge buffers and extra spares by itself. */
void bp_refill_decommit(bp_pool *pool, unsigned n_spares_kept);

static inline void bp_refill_decommit_surplus(bp_pool *pool)
{
	/* Two, so that load at a chunk's border does not thrash. */
	if (!pool->link)
		bp_refill_decommit(pool, 2);
}
