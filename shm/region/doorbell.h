/*
 * The doorbell: how anyone calls the daemon without a socket. It survives a restart of the daemon,
 * and a program that closes its descriptors.
 *
 * Releasing a buffer into a thread's cache makes no system call, so nobody hears of it. Whoever
 * needs to hear of the next release arms the flag `asleep`, which every release reads, and then
 * looks at the pool once more. The daemon does so before it stops its decay timer, and a client
 * does before it gives up for want of memory. The next release disarms the flag:
 *
 *   1. add 1 to the doorbell             a stop here leaves the flag armed for the next release
 *   2. clear the flag and wake everyone  one system call, which no stop or kill can cut in two
 *
 * Clients without the extension clear the flag first, and can be stopped before they wake anyone.
 * See daemon/pool/idle-watch.h for what the daemon does about those.
 */
#pragma once

#include "shm/region/region.h"
#include "shm/sync/futex.h"
#include "shm/sync/killpoint.h"

static inline void bp_doorbell_ring(struct bp_region *region)
{
	atomic_fetch_add(&region->header->doorbell, 1);
	BP_KILL_POINT("doorbell.counted");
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

/*
 * Makes the next release ring the doorbell. The caller must then check the pool once more for free
 * buffers, because a release just before this call did not ring.
 */
static inline void bp_doorbell_arm(struct bp_region *region)
{
	if (atomic_load(&region->header->asleep))
		return;
	atomic_store(&region->header->reclaimed_at, 0);
	BP_KILL_POINT("doorbell.arming");
	atomic_store(&region->header->asleep, 1);

	/*
	 * Clear `reclaimed_at` a second time. That field says that no buffer is cached, and it
	 * counts only while `asleep` is set (shm/alloc/reclaim.h). Between our two stores above,
	 * another process may have set both fields, and a release may then have cached a buffer and
	 * cleared `asleep`. By setting `asleep` again, we would make the outdated `reclaimed_at`
	 * count.
	 */
	atomic_store(&region->header->reclaimed_at, 0);
}

/*
 * Rings the doorbell and clears the flag `asleep`. Both are futexes, and this wakes every thread
 * that sleeps on either.
 */
void bp_doorbell_disarm(struct bp_region *region);

/*
 * Call this after releasing a buffer. If the flag `asleep` is set, it wakes the daemon and the
 * clients that wait for a release. The daemon can then let the memory decay, or a client can
 * allocate it.
 */
static inline void bp_doorbell_ring_if_asleep(struct bp_region *region)
{
	if (bp_unlikely(atomic_load(&region->header->asleep)))
		bp_doorbell_disarm(region);
}
