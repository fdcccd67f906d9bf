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

/* Sleepers beyond this number are not listed. They sleep in short slices, and check the flag. */
#define BP_LISTED_SLEEPERS 1024U

struct bp_interrupts {
	_Atomic bool raised;
	_Atomic uint32_t word; /* a futex for waits that have none in the region */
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
