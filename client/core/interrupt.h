/*
 * Sleeps that bp_interrupt() can end, also from a signal handler.
 *
 * A flag alone would be missed by a thread that has tested it and is about to sleep. So a sleeper
 * first lists the futex word that it will sleep on. The interrupter sets the flag, and then changes
 * and wakes every listed word: the sleeper sees the flag, or finds its word changed.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include <bufpool/pool.h>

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

bool bp_is_interrupted(const bp_pool *pool);

/*
 * As bp_futex_wait(), but bp_interrupt() also ends the wait. It does so with bp_futex_disturb(),
 * which adds 4 to `*word`, so all users of the word must tolerate that. The word must stay valid
 * for as long as the connection is open.
 */
int bp_interruptible_wait(bp_pool *pool, _Atomic uint32_t *word, uint32_t expected,
			  uint64_t timeout_ns);

/*
 * Wakes every thread that sleeps on the futex. It also changes the futex's value, so that a thread
 * which is just about to sleep returns at once. Async-signal-safe.
 */
void bp_futex_disturb(_Atomic uint32_t *word);
