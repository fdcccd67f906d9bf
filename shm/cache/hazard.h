/*
 * Claiming a cached buffer with a plain store, while anyone may still take it back.
 *
 * A thread (the *owner*) allocates from its cache by changing a word from CACHED to HELD. Only a
 * *taker*, a thread that is reclaiming, competes for that word. Takers are rare, so they pay for
 * the synchronization: this is a hazard pointer, with membarrier(2) in place of the owner's fence.
 *
 *   owner  1. store the handle as its hazard
 *          2. check that the cache epoch is the one at which it last saw no taker
 *          3. store HELD into the word
 *   taker  1. mark itself as a taker, change the count of takes, and change the cache epoch
 *          2. make a barrier for all threads
 *          3. take every CACHED word that no hazard names, by compare-and-swap
 *          4. remove its mark
 *
 * After the barrier, either the taker sees an owner's hazard, or that owner sees the new epoch. So
 * a thread that is idle, or stopped at any instruction, gives up all but the buffer that it is just
 * allocating. A hazard needs no clearing after a claim: the release changes the generation.
 *
 * An owner that sees a new count of takes forgets its whole cache, and leaves the words alone.
 * Comparing them would not do: once the generation has wrapped, a word can match again while it is
 * cached by another thread of the same client. What the taker missed waits for the next one.
 *
 * While a taker's mark shows, nobody claims with a plain store. A thread first bypasses its cache,
 * so that the taker gets everything. But the taker may be stopped, so a busy thread soon goes back
 * to its cache and claims by compare-and-swap. It looks at the mark before each such claim, and
 * forgets its cache once the mark has gone: other threads may then be claiming with plain stores
 * again.
 *
 * Nothing takes the CACHED word of a living client outside this protocol.
 *
 * A dead owner's words are swept like any others. A dead taker's mark ends with its token.
 *
 * Clients without BP_CAP_HAZARDS take by compare-and-swap alone, so owners claim by
 * compare-and-swap too while one is attached. An owner may be stopped between its steps 2 and 3
 * when the first one comes. The daemon then defers the claim: it makes the word CLOSING, which
 * nobody takes, and which step 3 may overwrite.
 */
#pragma once

#include "shm/cache/table.h"

#define BP_HAZARD_FILTER_BITS 256U

/* One reclaim of cached buffers (a *take*), from bp_take_begin() to bp_take_end(). */
struct bp_take {
	struct bp_region *region;
	/* A Bloom filter of the CACHED buffers that hazards name. */
	uint64_t filter[BP_HAZARD_FILTER_BITS / 64];
};

void bp_take_begin(struct bp_take *take, struct bp_region *region);
void bp_take_end(const struct bp_take *take);

/* Whether a hazard names this CACHED buffer, so that the taker must leave it to its owner. */
bool bp_take_must_spare(const struct bp_take *take, uint64_t index, uint64_t word);

static inline bool bp_is_taking(const struct bp_region *region, unsigned slot)
{
	const uint64_t mark = atomic_load(&bp_cache_table(region)->takers[slot]);

	return (uint32_t)mark != 0 && bp_token_is_current(region, (uint32_t)(mark >> 32));
}

/* The slot of a client that is taking buffers back, or 0. It looks at slot `likely` first. */
unsigned bp_takers_find(const struct bp_region *region, unsigned likely);

/*
 * Protects buffers that threads are in the middle of claiming from a new client that ignores
 * hazards: it makes each CACHED word that a hazard names CLOSING, which nobody reclaims. The daemon
 * calls this between bp_take_begin() and bp_take_end(), before it withdraws BP_CAP_HAZARDS. Its
 * later calls of bp_take_begin() undo it once each claim has ended.
 */
void bp_hazards_defer_claims(struct bp_region *region);
