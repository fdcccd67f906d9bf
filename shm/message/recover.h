/* What the daemon's sweep of dead clients does for their jobs, envelopes and endpoints. */
#pragma once

#include "shm/message/post.h"
#include "shm/share/walk.h"

/* Whether a sweep leaves this word to bp_messages_sweep_word(). */
static inline bool bp_messages_sweep_wants(uint64_t word)
{
	return bp_word_use(word) != BP_USE_NONE ||
	       (word & BP_WORD_QUEUED && bp_post_is_requeued(word));
}

/*
 * Sweeps one word that bp_messages_sweep_wants() accepts. It gives a dead worker's job back to its
 * channel, and leaves alone what a channel, a topic or a request owns. Returns the bytes freed.
 */
uint64_t bp_messages_sweep_word(struct bp_region *region, const struct bp_visited_word *visited,
				bool holder_is_dead);

/*
 * Call it instead of bp_messages_sweep_word() for a dead worker's job whose buffer the kernel may
 * still write. The job is not returned yet, and the worker's endpoint becomes an orphan. Senders
 * treat an orphan as closed. But its jobs still count as in hand, so other workers get no hang-up
 * until those jobs have been returned.
 *
 * Returns false if the word belongs to a plain receiver, not a worker. Such a receiver died while
 * taking a message, and has no job to hold back.
 */
bool bp_messages_hold_back_job(struct bp_region *region, uint64_t word);

/*
 * Call it after the sweep has walked the state words. It releases the envelopes and closes the
 * endpoints of the clients in `dead`, a bitmap of slots. If a client is in `lingering` too, its
 * orphan endpoints stay open. The call can be repeated. Returns the bytes freed.
 */
uint64_t bp_messages_sweep(struct bp_region *region, const uint64_t *dead,
			   const uint64_t *lingering);
