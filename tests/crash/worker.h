/*
 * One thread's use of a pool, checked at every step. Each buffer tells its own number and size,
 * and the rest of its bytes follow from those, so whoever gets one can tell that it is whole.
 *
 * A worker's references are a stack, its hand: a call that takes one puts it on top, and a call
 * that gives one away takes the top. What others' work can cause, such as a full pool or channel
 * or a stale handle, is a result; any other error fails the test.
 */
#pragma once

#include "tests/crash/ledger.h"

#define WORKER_SIZE_MIN 8U
#define WORKER_CHANNEL_CAPACITY 7U /* one less than its ring */

/* Only ever replaced, so that it must always be there. */
#define WORKER_LASTING_NAME "lasting"

struct card {
	bp_handle handle;
	uint32_t number, size;
};

struct worker {
	bp_pool *pool;
	struct ledger *ledger;
	bp_channel *channel; /* the one that the ledger accounts for */
	uint64_t random;
	bool no_huge; /* for work without a daemon */
	unsigned n_cards;
	struct card hand[64];
};

void worker_init(struct worker *worker, const struct fixture *fixture, bp_pool *pool,
		 uint64_t seed);
/* Releases the hand and closes the channel. */
void worker_fini(struct worker *worker);

bool worker_alloc(struct worker *worker, size_t size);
bool worker_retain(struct worker *worker, bp_handle handle);
bool worker_get(struct worker *worker, const char *name);
/* These two move up to `n` messages, at most 4, and return how many. */
size_t worker_receive(struct worker *worker, size_t n, int timeout_ms);
size_t worker_send(struct worker *worker, size_t n);
void worker_put(struct worker *worker, const char *name);
void worker_remove(struct worker *worker, const char *name);
void worker_release(struct worker *worker);
void worker_release_all(struct worker *worker);

/* Sends the top to a channel of no account, and removes that channel. */
void worker_waste(struct worker *worker);
void worker_remove_waste(struct worker *worker);

/* Checks every byte of the hand. */
void worker_verify(const struct worker *worker);

static inline bp_handle worker_top(const struct worker *worker)
{
	return worker->hand[worker->n_cards - 1].handle;
}

/* Makes one call, chosen at random. */
void worker_call_randomly(struct worker *worker);

/* So many buffers, none of which may be refused. */
void worker_alloc_all(struct worker *worker, size_t size, unsigned n);
