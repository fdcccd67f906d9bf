/*
 * Taking back every thread's cache reads the whole pool, and a full pool may be asked for memory
 * thousands of times a second. So the pool remembers that nothing is cached:
 *
 *   1. arm the doorbell, and read it      see shm/region/doorbell.h
 *   2. store a mark of one's own in `reclaimed_at`
 *   3. take back every cached buffer
 *   4. swap the mark for that reading     a kill before this leaves nothing to remember
 *
 * Whoever caches a buffer after step 1 rings or disarms the doorbell, and whoever arms it again
 * clears `reclaimed_at`. So while the doorbell is armed and equals the stored reading, another walk
 * would find nothing. (If one process stalls in the middle of arming, and another in the middle of
 * disarming, a walk may be skipped until either goes on.)
 */
#pragma once

#include "shm/alloc/reclaim.h"

/* As bp_reclaim(), but it returns zeros at once if nothing was cached since the last call. */
struct bp_reclaimed bp_shortage_reclaim(struct bp_region *region);
