/*
 * Finding memory when a thread's cache is empty. The sources are, in order: the thread's arena, a
 * spare chunk, the daemon, every other arena, and the caches of all threads in all processes. The
 * last resort is to drop messages that only lossy subscribers still need.
 *
 * Another thread may take the room that the daemon has just made, and a preempted thread may hold
 * an arena's lock. In both cases the allocation tries again. It fails once the daemon has refused
 * and every arena has been searched. It also fails if the daemon, or a lock's holder, shows no sign
 * of life for seconds.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

/*
 * bp_alloc_wait() passes this structure to a refill, and all other callers pass NULL. It tells the
 * refill that the caller has its own deadline and will try again. The refill then does not wait for
 * stopped processes, and does not count a full pool as a failure in the statistics.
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
	 * A private pool has no daemon, so the caller decommits. Keep two spare chunks, so that a
	 * small rise and fall in use does not commit and decommit a chunk each time.
	 */
	if (!pool->link)
		bp_refill_decommit(pool, 2);
}
