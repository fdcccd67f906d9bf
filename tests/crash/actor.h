/*
 * One thread's use of a pool, checked at every step. Each buffer tells its own number and size,
 * and the rest of its bytes follow from those, so whoever gets one can tell that it is whole.
 *
 * An actor's references are a stack, its hand: a call that takes one puts it on top, and a call
 * that gives one away takes the top. What others' work can cause, such as a full pool or channel
 * or a stale handle, is a result; any other error fails the test.
 */
#pragma once

#include "tests/crash/stage.h"

#define ACTOR_SIZE_MIN 8U
#define ACTOR_CHANNEL_CAPACITY 7U /* one less than its ring */

/* Only ever replaced, so that it must always be there. */
#define ACTOR_LASTING_NAME "lasting"

struct card {
	bp_handle handle;
	uint32_t number, size;
};

struct actor {
	bp_pool *pool;
	struct ledger *ledger;
	bp_channel *channel; /* the one that the ledger accounts for */
	uint64_t random;
	bool no_huge; /* for work without a daemon */
	unsigned n_cards;
	struct card hand[64];
};

void actor_init(struct actor *actor, const struct stage *stage, bp_pool *pool, uint64_t seed);
/* Releases the hand and closes the channel. */
void actor_fini(struct actor *actor);

bool actor_alloc(struct actor *actor, size_t size);
bool actor_retain(struct actor *actor, bp_handle handle);
bool actor_get(struct actor *actor, const char *name);
/* These two move up to `n` messages, at most 4, and return how many. */
size_t actor_receive(struct actor *actor, size_t n, int timeout_ms);
size_t actor_send(struct actor *actor, size_t n);
void actor_put(struct actor *actor, const char *name);
void actor_remove(struct actor *actor, const char *name);
void actor_release(struct actor *actor);
void actor_release_all(struct actor *actor);

/* Sends the top to a channel of no account, and removes that channel. */
void actor_waste(struct actor *actor);
void actor_remove_waste(struct actor *actor);

/* Checks every byte of the hand. */
void actor_verify(const struct actor *actor);

static inline bp_handle actor_top(const struct actor *actor)
{
	return actor->hand[actor->n_cards - 1].handle;
}

/* Makes one call, chosen at random. */
void actor_improvise(struct actor *actor);
