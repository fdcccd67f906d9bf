/*
 * Sleeping until a peer has done something. A futex word holds count:30 | fresh:1 | sleeping:1, so
 * a peer makes a system call only if someone may be asleep.
 *
 *   sleep   1. set both flags
 *           2. look at the queue once more
 *           3. bp_futex_wait() on the value that step 1 left
 *   wake    1. raise the count and clear `fresh`, which keeps those before step 3 from sleeping
 *           2. wake some sleepers, or all
 *           3. if none can be left and no fresh one has come, clear `sleeping`
 *
 * A waker that stops or dies half-way leaves `sleeping` set, so it hides nobody from the next.
 */
#pragma once

#include "shm/sync/atomic.h"
#include "shm/sync/futex.h"
#include "shm/sync/killpoint.h"

#define BP_SLEEPING 1U
#define BP_SLEEPER_FRESH 2U

static inline uint32_t bp_sleepers_announce(_Atomic uint32_t *word)
{
	const uint32_t flags = BP_SLEEPING | BP_SLEEPER_FRESH;

	return atomic_fetch_or(word, flags) | flags;
}

/*
 * Wakes up to `n` sleepers, and returns how many. A woken thread must use the event or wake another
 * sleeper.
 */
static inline int bp_sleepers_wake_some(_Atomic uint32_t *word, int n)
{
	uint32_t seen = atomic_load(word), waking;

	do {
		if (bp_likely(!(seen & BP_SLEEPING)))
			return 0;
		waking = (seen & ~BP_SLEEPER_FRESH) + 4;
	} while (!atomic_compare_exchange_strong(word, &seen, waking));
	BP_KILL_POINT("wake.counted");

	const int n_woken = bp_futex_wake(word, n);
	if (n_woken < n)
		bp_cas32(word, waking, waking & ~BP_SLEEPING);
	return n_woken;
}

static inline void bp_sleepers_wake(_Atomic uint32_t *word)
{
	bp_sleepers_wake_some(word, INT_MAX);
}

/*
 * A peer may be stopped after it has changed a queue and before it wakes the sleepers, so no sleep
 * is longer than this.
 */
#define BP_SLEEP_SLICE_NS BP_NS_PER_S
