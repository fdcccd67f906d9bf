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
 * A reclaim walks the whole pool, and a full pool may be asked for memory thousands of times a
 * second. So the header's `reclaimed_at` remembers that nothing is cached:
 *
 *   1. Arm the doorbell (shm/region/doorbell.h), and read its count.
 *   2. Store a number that is unique to this call in `reclaimed_at`.
 *   3. Take back every cached buffer.
 *   4. Compare-and-swap `reclaimed_at` from that number to the count of step 1. If the caller is
 *      killed before this step, the next call simply reclaims again.
 *
 * A thread that caches a buffer after step 1 rings or disarms the doorbell, and arming it again
 * clears `reclaimed_at`. So while the doorbell is armed and its count equals `reclaimed_at`,
 * another reclaim would find nothing. There is one exception. If one process stops while it arms
 * the doorbell and another while it disarms it, reclaims may be skipped until either continues.
 */
struct bp_reclaimed bp_reclaim_if_cached(struct bp_region *region);
