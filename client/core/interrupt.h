/*
 * Sleeps that bp_interrupt() can end, also from a signal handler.
 *
 * A flag alone would be missed by a thread that has tested it and is about to sleep. So a sleeper
 * first lists the futex word that it will sleep on. The interrupter sets the flag, and then changes
 * and wakes every listed word: the sleeper sees the flag, or finds its word changed. A thread's
 * cancel token works in the same way, with a flag of its own and a list of one word.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include <bufpool/pool.h>

#include "shm/sync/futex.h"

/*
 * How many sleeping threads bp_interrupt() can wake. Any further ones sleep for 50 ms at a time,
 * and check the `raised` flag in between.
 */
#define BP_LISTED_SLEEPERS 1024U

struct bp_interrupts {
	_Atomic bool raised;
	_Atomic uint32_t word; /* the futex on which bp_poll_wait() sleeps */
	_Atomic(_Atomic uint32_t *) listed[BP_LISTED_SLEEPERS];
};

/* Whether the connection has been interrupted, or this thread's token cancelled. */
bool bp_is_interrupted(const bp_pool *pool);

/*
 * As bp_futex_wait(), but bp_interrupt() also ends the wait. It does so with bp_futex_disturb(),
 * which adds 4 to `*word`, so all users of the word must tolerate that. The word must stay valid
 * for as long as the connection is open.
 */
int bp_interruptible_wait(bp_pool *pool, _Atomic uint32_t *word, uint32_t expected,
			  uint64_t timeout_ns);

/*
 * The same for bp_futex_wait_any(). It uses one more element of `waiters`, after the caller's `n`.
 */
int bp_interruptible_wait_any(bp_pool *pool, struct bp_futex_waiter *waiters, size_t n,
			      uint64_t timeout_ns);

/* The end of a timeout that starts now, on the clock of bp_now_ns(); -1 gives BP_FOR_EVER. */
static inline uint64_t bp_deadline_ns(int timeout_ms)
{
	return timeout_ms < 0 ? BP_FOR_EVER : bp_now_ns() + (uint64_t)timeout_ms * BP_NS_PER_MS;
}

/*
 * What is left of a timeout. A positive timeout never falls to 0, which would give -EAGAIN instead
 * of -ETIMEDOUT.
 */
static inline int bp_remaining_ms(int timeout_ms, uint64_t start_ns)
{
	if (timeout_ms <= 0)
		return timeout_ms;

	const uint64_t spent_ms = (bp_now_ns() - start_ns) / BP_NS_PER_MS;
	return spent_ms < (uint64_t)timeout_ms ? timeout_ms - (int)spent_ms : 1;
}

/*
 * Wakes every thread that sleeps on the futex. It also changes the futex's value, so that a thread
 * which is just about to sleep returns at once. Async-signal-safe.
 */
void bp_futex_disturb(_Atomic uint32_t *word);
