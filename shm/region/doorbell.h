/* How anyone calls the daemon without a socket: it survives a restart and closed descriptors. */
#pragma once

#include "shm/region/region.h"
#include "shm/sync/futex.h"
#include "shm/sync/killpoint.h"

static inline void bp_doorbell_ring(struct bp_region *region)
{
	atomic_fetch_add(&region->header->doorbell, 1);
	BP_KILL_POINT("bell.counted");
	bp_futex_wake(&region->header->doorbell, INT_MAX);
}

/* Blocks until the doorbell differs from `heard`, and returns it. */
static inline uint32_t bp_doorbell_wait(struct bp_region *region, uint32_t heard)
{
	uint32_t now;

	while ((now = atomic_load(&region->header->doorbell)) == heard)
		bp_futex_wait(&region->header->doorbell, heard, BP_FOR_EVER);
	return now;
}

/* After leaving memory that could decay: an idle daemon has no timer, and must be told. */
static inline void bp_doorbell_ring_if_asleep(struct bp_region *region)
{
	if (atomic_load(&region->header->asleep) && atomic_exchange(&region->header->asleep, 0))
		bp_doorbell_ring(region);
}
