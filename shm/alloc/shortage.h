/*
 * Taking back every thread's cache reads the whole pool, and a full pool may be asked for memory
 * thousands of times a second. So the pool remembers that nothing is cached:
 *
 *   1. arm the doorbell, and read it     see shm/region/doorbell.h
 *   2. take back every cached buffer     a kill leaves nothing to remember
 *   3. store that reading in the header
 *
 * Whoever caches a buffer after step 1 rings or disarms the doorbell. So while the doorbell is
 * armed and still reads the same, another walk would find nothing.
 */
#pragma once

#include "shm/alloc/reclaim.h"

/* As bp_reclaim(), but it returns zeros at once if nothing was cached since the last call. */
struct bp_reclaimed bp_shortage_reclaim(struct bp_region *region);
