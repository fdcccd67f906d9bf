/*
 * Jobs. take.c starts them, this file ends them, and depth.c counts them.
 *
 * A worker takes a message with the same compare-and-swap as any receiver. But it gives the state
 * word the form "job" (tables.h), which names the worker's endpoint. The job is then *in hand*. One
 * more compare-and-swap ends it. To acknowledge the job, the worker makes the word an ordinary
 * reference or a cached buffer. To give it back, the worker makes the word "returned". So a job is
 * always queued, in one worker's hand, returned or done. A sweep returns the jobs of a dead worker,
 * and the daemon takes back those that are past their deadline (timer.h).
 *
 * A first delivery writes nothing but the word. Each later delivery is counted in the job's note,
 * after the word has been taken. If the worker dies between those two writes, it never saw the job,
 * and the delivery is not counted.
 *
 * A worker raises its count of jobs in hand before it takes the word, and lowers it after the job
 * has ended. The count is never too low, so nobody is told of a hang-up while a job could still
 * come back.
 */
#pragma once

#include "shm/message/destination.h"
#include "shm/message/envelope.h"
#include "shm/sync/killpoint.h"

/*
 * A job's id is check:27 | word id:37. The `check` field keeps an old id from matching a later job
 * in the same state word. It holds bits of the word's tag and, if the job has a note, the note's
 * serial number.
 */
#define BP_JOB_CHECK_SHIFT 37
#define BP_JOB_CHECK_NOTED (UINT64_C(1) << 26)
#define BP_JOB_CHECK_PLAIN (UINT64_C(1) << 25)

/* The id of a job that has no note, and so no serial number: its word's tag and id. */
static inline uint64_t bp_job_plain_id(const struct bp_staged *held)
{
	return (BP_JOB_CHECK_PLAIN | held->word >> BP_TAG_SHIFT) << BP_JOB_CHECK_SHIFT |
	       held->word_id;
}

static inline uint64_t bp_job_id(const struct bp_region *region, const struct bp_staged *held)
{
	if (!(held->word & BP_JOB_NOTED))
		return bp_job_plain_id(held);

	const uint64_t check = BP_JOB_CHECK_NOTED | (held->word >> BP_TAG_SHIFT & 0x1fff) << 13 |
			       bp_note_read(region, held->word_id).serial;
	return check << BP_JOB_CHECK_SHIFT | held->word_id;
}

/*
 * The note of a job, in hand or returned. A job without a note is in its first delivery, and has no
 * envelope.
 */
static inline struct bp_note bp_job_note(const struct bp_region *region,
					 const struct bp_staged *job)
{
	return job->word & BP_JOB_NOTED
		       ? bp_note_read(region, job->word_id)
		       : (struct bp_note){ .envelope = BP_NO_ENVELOPE, .deliveries = 1 };
}

/*
 * Fills in a job's `content`, except for the handle and the job's id, from its word and its note.
 */
void bp_job_describe(const struct bp_region *region, const struct bp_staged *job,
		     struct bp_note note, struct bp_content *content);

/* The slow path of bp_job_count_down(): wakes the workers if no job is in hand any more. */
void bp_job_wake_if_last(const struct bp_member *member);

/*
 * Lowers the endpoint's count of jobs in hand, which is `n_messages` minus `n_ended`. `sum` is one
 * of those two counters, and `n` is added to it.
 *
 * Workers are not told of a hang-up while any job is in hand. So once the senders have left,
 * whoever ends the last job must wake the workers. For speed, the check for senders uses no memory
 * barrier. If the last sender leaves at that very instant, a worker may miss the wake-up. It then
 * learns of the hang-up when its sleep times out.
 */
static inline void bp_job_count_down(struct bp_member *member, struct bp_split_sum *sum, int n)
{
	bp_split_sum_add(member, sum, n);
	if (bp_unlikely(bp_member_is_alone(member)))
		bp_job_wake_if_last(member);
}

/* As bp_word_at(), for the id of a cell that may be made up. */
_Atomic uint64_t *bp_job_cell_at(const struct bp_region *region, bp_word_id word_id);

/*
 * Finds the word of a job that this endpoint has in hand. -ESTALE if the job has ended, and -EPERM
 * if it is another endpoint's.
 */
static bp_always_inline int bp_job_find(const struct bp_member *member, uint64_t job,
					struct bp_staged *held)
{
	const struct bp_region *region = member->destination.region;

	held->word_id = job & BP_WORD_ID_MASK;
	if (bp_unlikely(job & BP_WORD_ID_CELL))
		held->at = bp_job_cell_at(region, held->word_id);
	else
		held->at = bp_record_exists(region, held->word_id)
				   ? &region->records[held->word_id].word
				   : NULL;
	if (!held->at)
		return -ESTALE;
	held->word = atomic_load(held->at);
	if (!bp_word_is_job(held->word) || bp_job_id(region, held) != job)
		return -ESTALE;
	return bp_job_endpoint(held->word) == member->number ? 0 : -EPERM;
}

/*
 * Acknowledges a job, which makes it an ordinary reference; false if another thread has ended it.
 */
bool bp_job_finish(struct bp_member *member, const struct bp_staged *held);

/*
 * Counts a job as ended. Call it instead of bp_job_finish() if you have released the job's state
 * word yourself. Read `envelope` from the job's note before that release.
 */
static inline void bp_job_count_ended(struct bp_member *member, uint32_t envelope)
{
	BP_KILL_POINT("message.acknowledged");
	bp_envelope_note_gone(member->destination.region, envelope);
	bp_job_count_down(member, &member->entry->n_ended, 1);
}

/* How a job is given back. */
struct bp_give_back {
	uint32_t flags; /* BP_RETURNED_UNTRIED and BP_RETURNED_IF_AWAITED */
	uint32_t delay_ms;
	/*
	 * The worker did not choose to return the job: it has closed, died or missed the deadline.
	 * The first delivery of a job in a batch then cannot make it a dead letter.
	 */
	bool is_involuntary;
};

/*
 * Returns a job to its channel, or moves it to the dead-letter channel. -ESTALE if it has been
 * ended meanwhile, or the error of bp_delay_prepare().
 */
int bp_job_give_back(struct bp_member *member, const struct bp_staged *held,
		     const struct bp_give_back *how);

/*
 * For the daemon: returns a job in its worker's place, but leaves the worker's counts. False if the
 * word has changed.
 */
bool bp_job_take_back(const struct bp_channel_view *channel, const struct bp_staged *held);

/*
 * The id of the request in a message that has this note, or 0. The message's word may be queued,
 * returned or a job. The result is 0 too if that word has changed meanwhile.
 */
uint64_t bp_message_request(const struct bp_region *region, const struct bp_staged *message,
			    struct bp_note note);

/*
 * For a sweep: as bp_job_take_back(), for a dead worker's job. False if the word names no endpoint
 * of that client.
 */
bool bp_job_recover(struct bp_region *region, const struct bp_staged *held);

/*
 * Finds the channel that a job came from, through the endpoint that its word names. False if that
 * endpoint does not belong to the word's holder.
 */
bool bp_job_channel(struct bp_region *region, uint64_t word, struct bp_channel_view *channel);
