/*
 * Waiting for memory that another thread has locked. A busy pool is not a full one, so the wait
 * goes on for as long as locks change hands. It ends only when one holder seems to be stopped.
 */
#pragma once

#include "shm/region/region.h"

/* It starts as zeros. */
struct bp_stall {
	const struct bp_lock *lock; /* the one that is being timed, or NULL */
	uint32_t token; /* its holder's */
	uint64_t end_ns;
	uint64_t pause_ns;
};

/*
 * Pauses and returns true, or returns false to give up. `met_lock` says that the caller was kept
 * out by an arena's lock. Any other obstacle is waited for just as long as one holder is.
 */
bool bp_stall_pause(struct bp_stall *stall, const struct bp_region *region, bool met_lock);
