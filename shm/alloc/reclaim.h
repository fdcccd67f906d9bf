/*
 * Taking back what nobody is using: every thread's cached buffers, empty subpages and empty
 * chunks. It needs no help from the threads, which may be idle or stopped: each finds out at its
 * next call. shm/cache/hazard.h has the protocol.
 */
#pragma once

#include "shm/region/lock.h"

struct bp_reclaimed {
	uint64_t n_freed; /* buffers, subpages and chunks that were freed */
	uint64_t digest; /* a sum of the state words seen, which changes when any of them does */
	bool incomplete; /* an arena was skipped, because its lock was busy */
};

/* Reclaims in the whole pool. It holds an arena's lock for one chunk at a time. */
struct bp_reclaimed bp_reclaim(struct bp_region *region, enum bp_patience patience);

/*
 * As bp_reclaim(), but it returns zeros at once if nothing was cached since the last call.
 *
 * Taking back every thread's cache reads the whole pool, and a full pool may be asked for memory
 * thousands of times a second. So the pool remembers that nothing is cached:
 *
 *   1. arm the doorbell, and read it      see shm/region/doorbell.h
 *   2. store a unique number, the mark, in the header's `reclaimed_at`
 *   3. take back every cached buffer
 *   4. compare-and-swap the mark to the value read in step 1; after a kill before this step, the
 *      next call simply reclaims again
 *
 * Whoever caches a buffer after step 1 rings or disarms the doorbell, and whoever arms it again
 * clears `reclaimed_at`. So while the doorbell is armed and equals the stored reading, another walk
 * would find nothing. (If one process stalls in the middle of arming, and another in the middle of
 * disarming, a walk may be skipped until either goes on.)
 */
struct bp_reclaimed bp_reclaim_if_cached(struct bp_region *region);
