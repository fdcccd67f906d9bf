/*
 * Returned jobs. They do not go back into the ring, which may be full, and in which senders without
 * the extension leave no room. A job is returned by one compare-and-swap of its word, which then
 * names the channel. That word is the whole truth. The rest only helps receivers to find it: 63
 * hints, each the id of a word, and a mask in the channel's entry with a bit for each hint and one
 * for an overflow.
 *
 *   return   1. compare-and-swap the word to "returned": this is the commit
 *            2. put its id into a free hint and set that bit, or else set the overflow bit and
 *               store a new serial number in `pending_overflow`
 *            3. store that serial number in `pending_return`
 *   take     1. find a hint whose word is returned
 *            2. compare-and-swap the word to the taker's own: this is the commit
 *            3. remove the hint, as anyone does who finds that its word has been taken
 *
 * A receiver that finds an overflow and no hint walks the pool's words to fill the hints again. A
 * death before step 3 of a return may leave a word that cannot be found, and the sweep repeats
 * steps 2 and 3 for it.
 *
 * The invariant: once step 3 of its return is done, every receiver can find a job until it is
 * taken, wherever other receivers are stopped. The mask cannot promise that, since a bit may be
 * cleared on the strength of an old look. So a receiver reads a serial number, then checks that no
 * job is left (or none without a hint), and replaces that number with 0 by compare-and-swap, which
 * fails if a job has been returned since. Older receivers know only the mask, which is kept up for
 * their sake.
 *
 * tests/model/job.pml checks this protocol.
 */
#pragma once

#include "shm/message/destination.h"

/*
 * Makes one of the caller's staged words, or a dead worker's job, a returned job of the channel.
 * `flags` are its BP_JOB_ flags. False if the word has changed.
 */
bool bp_returned_add(const struct bp_channel_view *channel, const struct bp_staged *staged,
		     uint32_t flags);

/* False if the channel surely has no returned job. Valid only while the channel is extended. */
static inline bool bp_returned_may_exist(const struct bp_channel_entry *entry)
{
	return atomic_load(&entry->returned) | atomic_load(&entry->pending_return);
}

/* Whether a word is a returned job of this channel. */
bool bp_returned_to(const struct bp_channel_view *channel, uint64_t word);

/*
 * For a sweep: makes a returned job findable again, or drops it if its channel has gone. Returns
 * the bytes freed.
 */
uint64_t bp_returned_recover(struct bp_region *region, bp_word_id word_id, uint64_t word);

/*
 * Sets the bit in the channel's `returned` mask for every hint that is in use. A process that died
 * between writing a hint and its bit may have left the bit clear.
 */
void bp_returned_repair_hints(const struct bp_channel_view *channel);

/* Finds a returned job of the channel, but does not take it. It may walk the whole pool. */
bool bp_returned_find(const struct bp_channel_view *channel, struct bp_staged *returned);

/* Call it after taking the job that bp_returned_find() found, to remove the hint to that job. */
void bp_returned_taken(const struct bp_channel_view *channel);

/*
 * Walks the pool for the channel's returned jobs, makes them findable, and says if there were any.
 * This finds jobs that no hint points to, as when a process is stopped in the middle of a return,
 * or an older receiver in the middle of a take.
 */
bool bp_returned_rescan(const struct bp_channel_view *channel);

struct bp_returned_totals {
	uint64_t n, bytes;
};

struct bp_returned_totals bp_returned_measure(const struct bp_channel_view *channel);

/* Releases all returned jobs of a removed channel. */
void bp_returned_drain(const struct bp_channel_view *channel);
