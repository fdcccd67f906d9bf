/*
 * Sleeping on a channel. A futex word holds count:30 | fresh:1 | sleeping:1. A waker clears
 * `sleeping` only after its wake-up call, and only if no fresh sleeper came meanwhile, so one that
 * stops or dies half-way cannot hide the sleepers from the next. All are woken, because the one
 * that a single wake-up chose might die.
 *
 * To sleep: announce, look at the queue once more, then bp_futex_wait() on the announced value.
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

static inline void bp_sleepers_wake(_Atomic uint32_t *word)
{
	uint32_t seen = atomic_load(word), waking;

	do {
		if (bp_likely(!(seen & BP_SLEEPING)))
			return;
		waking = (seen & ~BP_SLEEPER_FRESH) + 4;
	} while (!atomic_compare_exchange_strong(word, &seen, waking));
	BP_KILL_POINT("wake.counted");
	bp_futex_wake(word, INT_MAX);
	bp_cas32(word, waking, waking & ~BP_SLEEPING);
}

/*
 * A peer may stop between its commit and its wake-up call, so no sleep is for ever. They start
 * short, when such a peer is likeliest, and double up to a second.
 */
static inline uint64_t bp_sleepers_next_slice(uint64_t last_ns)
{
	return last_ns ? BP_MIN(2 * last_ns, BP_NS_PER_S) : 16 * BP_NS_PER_MS;
}
