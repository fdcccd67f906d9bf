/*
 * Returned jobs. They do not go back into the ring, which may be full, and in which senders of 0.1
 * leave no room. A job is returned by one swap of its word, which then names the channel. That
 * word is the whole truth; the rest only helps receivers to find it:
 *
 *   return   1. swap the word to "returned": this is the commit
 *            2. put its id into a free hint, and set the hint's bit in the channel's entry
 *   take     1. clear a bit, and empty its hint
 *            2. swap the word to the taker's own: this is the commit
 *
 * A death between the steps leaves a returned word with no hint, and the sweep hints it again.
 * When there is no free hint, the overflow bit is set instead, and the receiver that finds only
 * that bit walks the pool's words to fill the hints again.
 */
#pragma once

#include "shm/message/destination.h"

/*
 * Makes one of the caller's staged words, or a dead worker's job, a returned job of the channel.
 * `flags` are its BP_JOB_ flags. False if the word had changed.
 */
bool bp_returned_add(const struct bp_destination *channel, const struct bp_staged *staged,
		     uint32_t flags);

/* Whether a word is a returned job of this channel. */
bool bp_returned_to(const struct bp_destination *channel, uint64_t word);

/* For a sweep: hints a returned word again, or drops it if its channel has gone. Bytes freed. */
uint64_t bp_returned_recover(struct bp_region *region, bp_word_id word_id, uint64_t word);

/* Sets the bits of the hints that a dead or stopped taker has left full. */
void bp_returned_repair_hints(const struct bp_destination *channel);

/* Step 1 of taking. The caller must swap the word, or bp_returned_recover() it. */
bool bp_returned_next(const struct bp_destination *channel, struct bp_staged *returned);

/*
 * A receiver that is in the middle of taking a hint, or of ending an overflow, keeps jobs out of
 * the others' sight. This walks the pool for them, makes them findable, and says if there were any.
 */
bool bp_returned_uncover(const struct bp_destination *channel);

struct bp_returned_totals {
	uint64_t n, bytes;
};

struct bp_returned_totals bp_returned_measure(const struct bp_destination *channel);

/* Releases all those of a removed channel. */
void bp_returned_drain(const struct bp_destination *channel);
