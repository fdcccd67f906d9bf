/*
 * Taking back what nobody is using: every thread's cached buffers, empty subpages and empty
 * chunks. It needs no help from the threads, which may be idle or stopped: each finds out at its
 * next call. shm/cache/hazard.h has the protocol.
 */
#pragma once

#include "shm/region/lock.h"

struct bp_reclaimed {
	uint64_t n_freed; /* buffers, subpages and chunks */
	uint64_t digest; /* changes with any state word */
	bool incomplete; /* an arena's lock was not to be had */
};

/* Locks an arena for one chunk at a time. */
struct bp_reclaimed bp_reclaim(struct bp_region *region, enum bp_patience patience);
