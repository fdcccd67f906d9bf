/* The extension's table for bp_alloc_wait(). shm/alloc/waiters.h tells how it is used. */
#pragma once

#include "shm/region/layout.h"

/*
 * Waiters beyond this many get no entry: they wait behind older ones, but nobody waits behind them.
 */
#define BP_WAITERS_MAX 4096U

struct bp_waiter_entry {
	_Atomic uint64_t claim; /* ticket:32 | expiry:32, or 0 */
	/* The size that the waiter wants, rounded up; written after `claim`. */
	_Atomic uint32_t size_kib;
	_Atomic uint32_t wakeups; /* a futex on which this waiter sleeps; whoever wakes it adds 1 */
};

/*
 * An expiry is the low 32 bits of CLOCK_MONOTONIC in milliseconds, made odd; 0 counts as expired.
 * The head is the oldest waiter.
 */
struct bp_waiter_table {
	/* The expiry of the head's closed gate; every bp_alloc_wait() reads it. */
	alignas(128) _Atomic uint32_t closed_until;
	_Atomic uint32_t yields_until; /* until this expiry, the head lets smaller requests pass */
	_Atomic uint64_t
		head; /* the head's size_kib:32 | expiry:32, or 0; older clients ignore it */
	/*
	 * A hint: the largest request that has passed the head, which clears this when it leaves.
	 */
	_Atomic uint32_t largest_passer_kib;
	alignas(128) _Atomic uint32_t next_ticket;
	_Atomic uint32_t n_entries; /* entries ever used */
	alignas(128) struct bp_waiter_entry entries[BP_WAITERS_MAX];
};

BP_LAYOUT_FIXED(struct bp_waiter_entry, 16);
BP_LAYOUT_FIXED(struct bp_waiter_table, 65792);
