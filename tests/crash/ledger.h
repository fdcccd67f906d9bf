/*
 * What the processes of one test tell each other outside the pool. Above all it counts each
 * buffer's sends and receives, in an order that leaves safe bounds whenever a process dies.
 */
#pragma once

#include <stdatomic.h>

#include "tests/kill/fixture.h"

#define LEDGER_BUFFERS (1U << 22)
#define LEDGER_SHOWN 3U

struct ledger_entry {
	atomic_uint n_offered; /* sends that began and did not fail */
	atomic_uint n_sent; /* sends that returned success */
	atomic_uint n_received;
};

struct ledger_totals {
	_Atomic uint64_t n_allocations, n_retains, n_messages;
};

struct ledger {
	struct ledger_totals totals;
	atomic_uint n_buffers; /* each has a number, below LEDGER_BUFFERS */
	atomic_uint n_receiving; /* messages that may have been taken, and are not entered yet */
	atomic_bool closing; /* asks those who work without end to finish */
	bp_handle shown[LEDGER_SHOWN]; /* buffers that the checker holds, one of each kind */
	_Atomic bp_handle board[16]; /* for anyone to retain; they may be stale */
	struct ledger_entry entries[LEDGER_BUFFERS];
};

/* As kill_setup(), with a ledger as the fixture's record. */
int ledger_setup(void **state);

#define CRASH_TEST(name) TEST_CASE(name, ledger_setup, kill_teardown, struct fixture *fixture)

static inline struct ledger *ledger_of(const struct fixture *fixture)
{
	return fixture->record;
}

/*
 * Once the channel is empty and nobody works: fails if a message was lost, but for those that a
 * receiver took as it died. Returns how many these were, and starts the count afresh.
 */
unsigned ledger_balance(struct ledger *ledger);
