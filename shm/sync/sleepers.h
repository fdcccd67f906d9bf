/*
 * Sleeping on a futex until a peer changes a queue. The futex word is count:30 | fresh:1 |
 * sleeping:1. `sleeping` means that a thread may be asleep; without it, a waker makes no system
 * call. `fresh` means that a thread has begun to go to sleep since the last wake-up began.
 *
 *   sleep   1. set both flags
 *           2. check the queue again, in case it changed before the flags were set
 *           3. bp_futex_wait() on the value that the word had once the flags were set
 *   wake    1. raise the count and clear `fresh`; a thread that is about to call bp_futex_wait()
 *              then finds the word changed, and does not sleep
 *           2. wake some sleepers, or all
 *           3. if that woke all sleepers, and no thread has set `fresh` again, clear `sleeping`
 *
 * `sleeping` is cleared last. So if a waker stops or dies half-way, the next waker still sees the
 * flag, and wakes the sleepers.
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
 * Wakes up to `n` sleepers, and returns how many. The others sleep on, so a woken thread that does
 * not use what it was woken for, such as a message, must wake another in its place.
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
