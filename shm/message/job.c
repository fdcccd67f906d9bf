#include "shm/message/job.h"

#include "shm/message/depth.h"
#include "shm/message/envelope.h"
#include "shm/message/open.h"
#include "shm/message/reply.h"
#include "shm/message/returned.h"
#include "shm/message/timer.h"
#include "shm/message/wake.h"

/*
 * A returned job is normally delivered before the ring's messages. Once it has been delivered this
 * many times, a message from the ring goes first, so that a job that always fails cannot starve the
 * rest.
 */
#define DELIVERIES_AHEAD 2U

void bp_job_describe(const struct bp_region *region, const struct bp_staged *job,
		     struct bp_note note, struct bp_content *content)
{
	const struct bp_envelope *envelope =
		note.envelope == BP_NO_ENVELOPE ? NULL : bp_envelope_at(region, note.envelope);

	content->word_id = job->word_id;
	content->deliveries = note.deliveries;
	content->ranged = job->word & BP_JOB_RANGED;
	if (content->ranged) {
		const struct bp_range range = bp_range_read(region, job->word_id);

		content->offset = range.offset;
		content->size = range.size;
	}
	if (envelope)
		bp_envelope_read(envelope, content);
}

void bp_job_wake_if_last(const struct bp_member *member)
{
	const struct bp_channel_view *channel = &member->channel;

	/*
	 * Adding 0 is a full barrier: it makes our lowered count of jobs visible before we check
	 * for sleepers. So a worker that is about to sleep either sees the new count, or is seen
	 * here and woken.
	 */
	atomic_fetch_add(&member->entry->n_ended.others, 0);
	if (bp_has_sleepers(channel->base.entry, BP_QUEUE_MESSAGE) &&
	    bp_channel_n_jobs(channel) == 0)
		bp_sleepers_wake(&channel->queue.entry->sleepers[BP_QUEUE_MESSAGE]);
}

/*
 * Whether the page of this cell has ever been used. A made-up job id must not make us touch an
 * unused page of the sparse file, which would raise SIGBUS on a full file system.
 */
static bool cell_exists(const struct bp_region *region, uint64_t cell)
{
	const uint64_t local = cell & ((UINT64_C(1) << region->cell_shift) - 1);

	return bp_bits_test(bp_chunk_cell_blocks(region, (uint32_t)(cell >> region->cell_shift)),
			    (uint32_t)(local / BP_CELLS_PER_BLOCK));
}

_Atomic uint64_t *bp_job_cell_at(const struct bp_region *region, bp_word_id word_id)
{
	_Atomic uint64_t *at = bp_word_at(region, word_id);

	return at && cell_exists(region, word_id & BP_INDEX_MASK) ? at : NULL;
}

bool bp_job_finish(struct bp_member *member, const struct bp_staged *held)
{
	const struct bp_region *region = member->destination.region;
	const uint32_t envelope = bp_job_note(region, held).envelope;

	if (!bp_ref_unstage(region, held))
		return false;
	bp_job_count_ended(member, envelope);
	return true;
}

uint64_t bp_message_request(const struct bp_region *region, const struct bp_staged *message,
			    struct bp_note note)
{
	const struct bp_envelope *envelope = bp_envelope_at(region, note.envelope);
	const uint64_t request = envelope ? atomic_load(&envelope->source) : 0;

	return bp_staged_is_unchanged(message) ? request : 0;
}

/*
 * Whether a job has used up its deliveries. If a worker leaves with a batch in hand, any one of
 * those jobs may be to blame. So each gets a second delivery, in which it is alone, whatever the
 * limit.
 */
static bool is_used_up(const struct bp_channel_view *channel, const struct bp_staged *held,
		       uint32_t deliveries, const struct bp_give_back *how)
{
	const struct bp_endpoint_entry *worker =
		&channel->base.tables->endpoints[bp_job_endpoint(held->word)];
	const uint32_t limit = atomic_load(&channel->base.state->max_deliveries);

	if (!limit || deliveries < limit || how->flags & BP_RETURNED_UNTRIED)
		return false;
	return !(how->is_involuntary && deliveries == 1 && atomic_load(&worker->has_batch) &&
		 bp_endpoint_knows_jobs(channel->queue.region, worker));
}

static bool requeue(const struct bp_channel_view *channel, const struct bp_staged *held,
		    const struct bp_give_back *how)
{
	const struct bp_region *region = channel->queue.region;
	struct bp_destination_entry *state = channel->base.state;
	const struct bp_note note = bp_job_note(region, held);
	const uint32_t flags = held->word & BP_JOB_FLAGS;
	struct bp_channel_view dead_letter;

	/*
	 * A job that has used up its deliveries goes to the dead-letter channel. If that channel is
	 * not available now, the job is delivered once more rather than lost. A request's caller is
	 * told first, so that a death in between leaves a job which the sweep moves again.
	 */
	if (is_used_up(channel, held, note.deliveries, how) && !bp_queue_removed(&channel->queue) &&
	    bp_dead_letter_find(channel, &dead_letter)) {
		BP_KILL_POINT("message.dead_letter_found");
		bp_request_fail(region, bp_message_request(region, held, note), ECANCELED);
		if (!bp_returned_add(&dead_letter, held, flags))
			return false;
		bp_add_relaxed(&state->n_dropped, 1);
		return true;
	}

	if (note.deliveries >= DELIVERIES_AHEAD)
		bp_store_relaxed(&state->retry_position,
				 atomic_load(&channel->queue.entry->head) + 1);
	if (!bp_returned_add(channel, held,
			     flags | how->flags | (how->delay_ms ? BP_RETURNED_DELAYED : 0)))
		return false;
	bp_add_relaxed(&state->n_returned, 1);
	return true;
}

int bp_job_give_back(struct bp_member *member, const struct bp_staged *held,
		     const struct bp_give_back *how)
{
	struct bp_timer_entry *timer = NULL;
	const int r = how->delay_ms ? bp_delay_prepare(member, held, how->delay_ms, &timer) : 0;

	if (r < 0)
		return r;
	bp_store_relaxed(&member->may_repeat, true);

	const bool requeued = requeue(&member->channel, held, how);
	if (timer) {
		BP_KILL_POINT("delay.returned");
		bp_delay_commit(timer);
	}
	if (!requeued)
		return -ESTALE;
	bp_job_count_down(member, &member->entry->n_ended, 1);
	return 0;
}

bool bp_job_take_back(const struct bp_channel_view *channel, const struct bp_staged *held)
{
	return requeue(channel, held, &(struct bp_give_back){ .is_involuntary = true });
}

bool bp_job_channel(struct bp_region *region, uint64_t word, struct bp_channel_view *channel)
{
	const struct bp_message_tables *tables = bp_message_tables(region);

	if (!tables || bp_job_endpoint(word) >= bp_endpoints_end(tables))
		return false;

	const struct bp_endpoint_entry *entry = &tables->endpoints[bp_job_endpoint(word)];
	const uint32_t number = atomic_load(&entry->destination);
	return bp_token_slot(atomic_load(&entry->token)) == bp_word_client_slot(word) &&
	       bp_channel_view_init(channel, region, number);
}

bool bp_job_recover(struct bp_region *region, const struct bp_staged *held)
{
	struct bp_channel_view channel;

	if (!bp_job_channel(region, held->word, &channel))
		return false;

	/*
	 * Return the job, and count it as ended. The dead worker's endpoint may outlast this sweep
	 * as an orphan, and its count of jobs in hand must then be right.
	 */
	if (bp_job_take_back(&channel, held))
		atomic_fetch_add(
			&channel.base.tables->endpoints[bp_job_endpoint(held->word)].n_ended.others,
			1);
	return true;
}
