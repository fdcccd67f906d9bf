/* The extension's table for bp_alloc_wait(). shm/alloc/waiters.h tells how it is used. */
#pragma once

#include "shm/region/layout.h"

/* Further waiters still wait behind the older ones, but hold nobody back. */
#define BP_WAITERS_MAX 4096U

struct bp_waiter_entry {
	_Atomic uint64_t claim; /* ticket:32 | expiry:32, or 0 */
	_Atomic uint32_t size_kib; /* of the buffer, rounded up; written after the claim */
	_Atomic uint32_t wakeups; /* a futex: a waiter that leaves adds 1 for the next */
};

/* An expiry is the low 32 bits of CLOCK_MONOTONIC in milliseconds, made odd; 0 has expired. */
struct bp_waiter_table {
	alignas(128) _Atomic uint32_t closed_until; /* the head; every bp_alloc_wait() reads it */
	_Atomic uint32_t yields_until; /* the head */
	_Atomic uint64_t
		head; /* the head: its size_kib:32 | expiry:32, or 0; older clients ignore it */
	_Atomic uint32_t largest_passer_kib; /* a hint; the head clears it when it leaves */
	alignas(128) _Atomic uint32_t next_ticket;
	_Atomic uint32_t n_entries; /* ever used */
	alignas(128) struct bp_waiter_entry entries[BP_WAITERS_MAX];
};

BP_LAYOUT_FIXED(struct bp_waiter_entry, 16);
BP_LAYOUT_FIXED(struct bp_waiter_table, 65792);
