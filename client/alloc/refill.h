/*
 * Where memory comes from when a cache has none, in this order: the thread's arena, a spare chunk,
 * the daemon, every other arena, whatever all threads of all processes have cached, and last the
 * messages that wait only for lossy subscribers.
 *
 * Another thread may take the room that the daemon has just made, and an arena's lock may be held
 * by a preempted thread. Neither makes an allocation fail: a thread goes on until the daemon
 * refuses and every arena has been searched, or until the daemon or a lock's holder has shown no
 * sign of life for seconds.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

/*
 * bp_alloc_wait() has its own deadline and will try again, so it passes this structure where other
 * callers pass NULL. The refill then does not wait for stopped processes, and does not count a full
 * pool in the statistics of failures.
 */
struct bp_retry {
	bool met_lock; /* set if the refill gave up where it would have waited for a lock */
};

void bp_refill_count_failure(bp_pool *pool);

/* Allocates 1 to `n` buffers, marked as cached, and returns how many, or an error. */
int bp_refill(bp_pool *pool, uint32_t home, unsigned size_class, struct bp_cached *buffers,
	      unsigned n, struct bp_retry *retry);

/* Allocates a buffer with memory of its own, and gives the caller one reference to it. */
int bp_refill_huge(bp_pool *pool, uint64_t size, uint64_t *handle, struct bp_retry *retry);

/*
 * For a private pool, which has no daemon to do it: decommits released huge buffers, and all but
 * `n_spares_kept` spare chunks.
 */
void bp_refill_decommit(bp_pool *pool, unsigned n_spares_kept);

static inline void bp_refill_decommit_surplus(bp_pool *pool)
{
	/*
	 * A private pool has no daemon, so it decommits here. It keeps two spare chunks, so that a
	 * load that hovers around a whole number of chunks does not commit and decommit all the
	 * time.
	 */
	if (!pool->link)
		bp_refill_decommit(pool, 2);
}
