/*
 * Returned jobs. A returned job does not go back into the channel's ring, because the ring may be
 * full. No room can be reserved there, since senders without the extension would fill it. Instead,
 * one compare-and-swap makes the job's state word "returned", and writes the channel's number into
 * it. That word alone decides whether the job is returned.
 *
 * The rest only helps receivers to find such words. A channel has 63 *hints*, each of which can
 * hold a word's id. The mask `returned` in its entry has a bit for each hint in use, and an
 * *overflow* bit, which says that some jobs have no hint.
 *
 *   return   1. compare-and-swap the word to "returned": this is the commit
 *            2. put its id into a free hint and set that bit; or else mark it in the index
 *               (returned-index.h), store a new serial number in `pending_overflow`, and set the
 *               overflow bit
 *            3. store that serial number in `pending_return`
 *   take     1. find a hint whose word is returned
 *            2. compare-and-swap the word to the receiver's own: this is the commit
 *            3. remove the hint; anyone else who finds it outdated removes it too
 *
 * A receiver that finds an overflow and no hint searches the index. Older clients mark no jobs
 * there, so while one is attached, a receiver walks the pool's words instead, to fill the hints
 * again. If a client dies before step 3 of a return, receivers may not find the job, so the sweep
 * repeats steps 2 and 3 for it. For a delayed job, the daemon does them when the delay ends.
 *
 * The invariant: once step 3 of a return is done, every receiver can find the job until it is
 * taken, even if other receivers are stopped. The mask alone cannot promise that, because a stalled
 * receiver may clear a bit that a new job needs. The serial numbers can. A receiver reads
 * `pending_return`, checks that no job is left, and then sets it to 0 by compare-and-swap. That
 * fails if a job has been returned meanwhile. `pending_overflow` works alike for jobs without a
 * hint. The mask is still updated, because older receivers know nothing else.
 *
 * tests/model/job.pml checks this protocol.
 */
#pragma once

#include "shm/message/destination.h"

/*
 * Makes a state word a returned job of the channel. The word must be staged by the caller, or be a
 * dead worker's job. `flags` are the job's BP_JOB_ and BP_RETURNED_ flags. False if the word has
 * changed meanwhile.
 */
bool bp_returned_add(const struct bp_channel_view *channel, const struct bp_staged *staged,
		     uint32_t flags);

/* False if the channel surely has no returned job. Valid only while the channel is extended. */
static inline bool bp_returned_may_exist(const struct bp_channel_entry *entry)
{
	return atomic_load(&entry->returned) | atomic_load(&entry->pending_return);
}

/* Whether a word is a returned job of this channel, delayed or not. */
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

/*
 * For the daemon, before it says that every client has BP_CAP_JOBS: marks in the index the jobs
 * that older clients have returned.
 */
void bp_returned_reindex(struct bp_region *region);

/* Finds a returned job of the channel that is not delayed, but does not take it. */
bool bp_returned_find(const struct bp_channel_view *channel, struct bp_staged *returned);

/* Call it after taking the job that bp_returned_find() found, to remove the hint to that job. */
void bp_returned_taken(const struct bp_channel_view *channel);

/*
 * Walks the whole pool for the channel's returned jobs, and makes them findable. Returns whether
 * there were any. It finds even jobs that no hint points to. Those exist while a process is stopped
 * in the middle of returning a job, or a receiver of an older release in the middle of taking one.
 */
bool bp_returned_rescan(const struct bp_channel_view *channel);

struct bp_returned_totals {
	uint64_t n, bytes;
	uint64_t n_delayed; /* how many of the `n` are delayed */
};

/* How many of the channel's returned jobs are delayed. */
uint64_t bp_returned_n_delayed(const struct bp_channel_view *channel);

struct bp_returned_totals bp_returned_measure(const struct bp_channel_view *channel);

/* Releases all returned jobs of a removed channel. */
void bp_returned_drain(const struct bp_channel_view *channel);
