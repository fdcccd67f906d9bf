/*
 * How a thread claims a cached buffer with a plain store, although others may take the buffer back.
 *
 * A thread (the *owner*) allocates from its cache by changing a state word from CACHED to HELD.
 * Only a *taker*, a thread that is reclaiming, competes for that word. Takers are rare, so they pay
 * for the synchronization. The scheme is a hazard pointer, with membarrier(2) in place of the
 * owner's fence:
 *
 *   owner  1. store the handle as its hazard
 *          2. check that the cache epoch has not changed since it last saw that there is no taker
 *          3. store HELD into the word
 *   taker  1. announce itself in `takers` (table.h), raise `n_takes`, and change the cache epoch
 *          2. make a barrier for all threads
 *          3. take every CACHED word that no hazard names, by compare-and-swap
 *          4. remove itself from `takers`
 *
 * After the barrier, either the taker sees an owner's hazard, or that owner sees the new epoch. So
 * a thread that is idle, or stopped at any instruction, loses all its cached buffers except the one
 * that it is allocating. A hazard need not be cleared after a claim: the buffer's next release
 * changes its generation, and the hazard then no longer matches.
 *
 * An owner that sees a new `n_takes` forgets its whole cache, without touching the words. It cannot
 * tell from a word whether the buffer is still its own: after the generation has wrapped, another
 * thread of the same client may have the buffer cached under the same word. A buffer that the taker
 * missed stays CACHED until the next reclaim.
 *
 * While there is a taker, nobody claims with a plain store. At first a thread bypasses its cache,
 * so that the taker gets everything. But the taker may be stopped, so a busy thread soon uses its
 * cache again, and claims by compare-and-swap. Before each such claim it checks that the taker is
 * still there. Once the taker has gone, the thread forgets its cache, because other threads may be
 * claiming with plain stores again.
 *
 * Nothing takes the CACHED word of a living client outside this protocol.
 *
 * A dead owner's words are swept like any others. A dead taker's entry in `takers` is ignored once
 * its token has left the client table.
 *
 * Clients without BP_CAP_HAZARDS ignore hazards when they reclaim. So while such a client is
 * attached, owners claim by compare-and-swap. When the first such client attaches, an owner may be
 * stopped between its steps 2 and 3. The daemon then *defers* that claim: it makes the word
 * CLOSING, which no taker takes, and which the owner's step 3 may overwrite.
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
 * Prepares for a new client that ignores hazards, and so could reclaim a buffer that a thread is in
 * the middle of claiming. This finds each CACHED word that a hazard names, and makes it CLOSING,
 * which nobody reclaims. The daemon calls it between bp_take_begin() and bp_take_end(), before it
 * withdraws BP_CAP_HAZARDS. When a claim has ended, the daemon's next bp_take_begin() makes the
 * word CACHED again if it is still CLOSING.
 */
void bp_hazards_defer_claims(struct bp_region *region);
