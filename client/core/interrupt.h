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
 * As bp_futex_wait(), but it returns when the connection is interrupted. The word must last as long
 * as the connection, and its users must tolerate bp_futex_disturb(), which adds 4 to it.
 */
int bp_interruptible_wait(bp_pool *pool, _Atomic uint32_t *word, uint32_t expected,
			  uint64_t timeout_ns);

/*
 * Wakes all who sleep on the word, and changes it so that nobody who is about to sleep does.
 * Async-signal-safe.
 */
void bp_futex_disturb(_Atomic uint32_t *word);
