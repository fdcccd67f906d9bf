/* The extension's table for bp_alloc_wait(). shm/alloc/waiters.h tells how it is used. */
#pragma once

#include "shm/region/layout.h"

/*
 * The most waiters that the queue can list. A waiter that finds the queue full still lets the
 * listed ones go first. But newer waiters cannot see it, and may overtake it.
 */
#define BP_WAITERS_MAX 4096U

struct bp_waiter_entry {
	/*
	 * The high 32 bits number the waiter in order of arrival, and the low 32 bits are the time
	 * at which the entry expires. 0 means that the entry is free.
	 */
	_Atomic uint64_t claim;
	/* The size that the waiter wants, rounded up; written after `claim`. */
	_Atomic uint32_t size_kib;
	_Atomic uint32_t wakeups; /* a futex on which this waiter sleeps; whoever wakes it adds 1 */
};

/*
 * The queue of threads that wait for memory. Its "head" is the oldest waiter. What a waiter writes
 * here has an expiry, so that a dead or stopped one delays others only briefly. An expiry is the
 * low 32 bits of CLOCK_MONOTONIC in milliseconds, made odd; 0 counts as expired.
 */
struct bp_waiter_table {
	/*
	 * Until this time the oldest waiter keeps the gate closed, and every new bp_alloc_wait()
	 * must queue.
	 */
	alignas(128) _Atomic uint32_t closed_until;
	/* Until this time, the oldest waiter lets smaller requests go before it. */
	_Atomic uint32_t yields_until;
	/*
	 * What the oldest waiter wants, as size_kib:32 | expiry:32, or 0. Older clients ignore it.
	 */
	_Atomic uint64_t head;
	/*
	 * A hint: the size of the largest request that has overtaken the oldest waiter. That waiter
	 * clears it when it leaves.
	 */
	_Atomic uint32_t largest_passer_kib;
	alignas(128) _Atomic uint32_t next_ticket;
	_Atomic uint32_t n_entries; /* entries ever used */
	alignas(128) struct bp_waiter_entry entries[BP_WAITERS_MAX];
};

BP_LAYOUT_FIXED(struct bp_waiter_entry, 16);
BP_LAYOUT_FIXED(struct bp_waiter_table, 65792);
