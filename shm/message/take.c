#include "shm/message/take.h"

#include "shm/message/envelope.h"
#include "shm/message/job.h"
#include "shm/message/post.h"
#include "shm/message/returned.h"
#include "shm/share/queue-steps.h"

static void uncount(struct bp_member *member)
{
	bp_job_count_down(member, &member->entry->n_messages, -1);
}

static uint64_t job_payload(const struct bp_member *member, uint32_t flags)
{
	return bp_payload_job(flags | member->number);
}

/*
 * Completes a delivery, after the receiver has taken the message's state word in the form of a job.
 * For a worker, it writes `note` and sets the job's id. For any other receiver, it turns the word
 * into an ordinary reference.
 */
static void deliver(struct bp_member *member, struct bp_staged *held, struct bp_note note,
		    struct bp_content *content)
{
	const struct bp_region *region = member->destination.region;

	note.deliveries = BP_MIN(note.deliveries, BP_NOTE_DELIVERIES_MAX);
	bp_job_describe(region, held, note, content);
	if (member->role != BP_ROLE_WORKER) {
		bp_ref_unstage(region, held);
		bp_envelope_note_gone(region, note.envelope);
		return;
	}

	/*
	 * Write the job's note, with its count of deliveries and a new serial number. If the file
	 * system is too full to populate the note's page, deliver the job without a note. Its count
	 * of deliveries then starts again.
	 */
	if (held->word & BP_JOB_FLAGS ||
	    bp_region_populate(region, bp_word_aux(region, held->word_id),
			       sizeof(struct bp_aux_record)) == 0) {
		note.serial = bp_add_relaxed(&member->serial, 1);
		bp_note_write(region, held->word_id, note);
		BP_KILL_POINT("message.delivery_counted");
		if (!(held->word & BP_JOB_NOTED))
			bp_ref_move(held->at, held->word, held->word | BP_JOB_NOTED);
		held->word |= BP_JOB_NOTED;
	}
	content->job = bp_job_id(region, held);
}

/* Whether a returned job should be taken before the next message of the ring. */
static bool returned_is_due(const struct bp_channel_view *channel)
{
	struct bp_queue_head first;

	return atomic_load(&channel->queue.entry->head) >=
		       bp_load_relaxed(&channel->base.state->retry_position) ||
	       bp_queue_find_head(&channel->queue, &first) == -EAGAIN;
}

/*
 * Finds a returned job and takes it, by writing the caller's slot and `payload` into its state
 * word. Sets `flags` to the job's BP_JOB_ flags. If `payload` makes the word a job again, those
 * flags stay in the word too.
 */
static bool take_returned_word(const struct bp_channel_view *channel, uint64_t payload,
			       uint32_t *flags, struct bp_staged *held)
{
	const uint64_t slot_bits = channel->queue.region->slot_bits;

	while (bp_returned_find(channel, held)) {
		*flags = held->word & BP_JOB_FLAGS;

		const uint64_t taken = bp_word_make(
			held->word, slot_bits, bp_word_use(payload) ? payload | *flags : payload);
		if (bp_ref_move(held->at, held->word, taken)) {
			BP_KILL_POINT("message.retaken");
			held->word = taken;
			bp_returned_taken(channel);
			return true;
		}
	}
	return false;
}

bool bp_channel_take_returned(const struct bp_queue *queue, struct bp_message *message)
{
	struct bp_channel_view channel;
	struct bp_staged held;
	uint32_t flags;

	if (!bp_channel_view_init(&channel, queue->region, queue->channel) ||
	    !returned_is_due(&channel) ||
	    !take_returned_word(&channel, bp_payload_moving(), &flags, &held))
		return false;

	*message = (struct bp_message){
		.word_id = held.word_id,
		.index = bp_word_record(queue->region, held.word_id, held.word),
		.ranged = flags & BP_JOB_RANGED,
	};
	if (message->ranged)
		message->range = bp_range_read(queue->region, held.word_id);
	bp_ref_unstage(queue->region, &held);
	return true;
}

static bp_noinline bool take_returned(struct bp_member *member, struct bp_staged *held,
				      struct bp_content *content)
{
	uint32_t flags;

	if (!returned_is_due(&member->channel))
		return false;
	bp_split_sum_add(member, &member->entry->n_messages, 1);
	if (!take_returned_word(&member->channel, job_payload(member, 0), &flags, held)) {
		uncount(member);
		return false;
	}

	struct bp_note note = bp_job_note(member->destination.region, held);
	note.deliveries++;
	deliver(member, held, note, content);
	return true;
}

/*
 * Takes a queued message that may have a note. The note is read twice.
 *
 * The first read decides whether the job's word gets BP_JOB_NOTED. That flag is set by the same
 * compare-and-swap that takes the word, so the job keeps its header even if we die right after.
 *
 * The second read follows the compare-and-swap. If we stalled until the 16-bit ticket wrapped, we
 * may have taken a later message in the same word, which has another note.
 */
static bp_noinline bool take_noted(struct bp_member *member, const struct bp_queue_head *head,
				   struct bp_staged *held, struct bp_content *content)
{
	const struct bp_channel_view *channel = &member->channel;
	const uint32_t ranged = head->queued.word & BP_WORD_RANGED ? BP_JOB_RANGED : 0;
	struct bp_note note;
	const uint64_t payload = job_payload(
		member, ranged | (bp_post_find_note(channel, head->position, &head->queued, &note)
					  ? BP_JOB_NOTED
					  : 0));

	if (!bp_queue_take(&channel->queue, head, payload))
		return false;
	held->word = bp_word_make(held->word, channel->queue.region->slot_bits, payload);

	/*
	 * If the message has a range but no valid note, its auxiliary record may still name the
	 * envelope of an earlier message. While the word was queued, that made the free envelope
	 * look in use, and a sender may have marked it so in the map (envelope-map.h). Clear that
	 * mark after the delivery.
	 */
	const bool is_stale =
		!bp_post_find_note(channel, head->position, &head->queued, &note) && ranged;
	const uint32_t stale_envelope =
		is_stale ? bp_note_read(channel->queue.region, held->word_id).envelope
			 : BP_NO_ENVELOPE;
	deliver(member, held, note, content);
	bp_envelope_note_gone(channel->queue.region, stale_envelope);
	return true;
}

/*
 * Takes the message at the ring's head; false if another receiver was first.
 *
 * A job's id must never repeat, or a second acknowledgement of one job could end a later job. The
 * fast path builds the id from the word id and the generation. That is unique only if this endpoint
 * cannot receive the buffer again before it is freed. So the buffer must be unshared, and the
 * endpoint must never have returned a job or kept a job's buffer. All other jobs go through
 * take_noted(), which adds a serial number to the id.
 */
static inline bool take_queued(struct bp_member *member, const struct bp_queue_head *head,
			       struct bp_staged *held, struct bp_content *content)
{
	const struct bp_queue *queue = &member->channel.queue;
	const bool worker = member->role == BP_ROLE_WORKER;

	/*
	 * Copy field by field. `head` has just been written with 8-byte stores, and the CPU cannot
	 * forward those to the wider load of a struct copy, which would stall.
	 */
	held->word_id = bp_read_once(head->queued.word_id);
	held->at = head->queued.at;
	held->word = bp_read_once(head->queued.word);
	if (held->word & BP_WORD_RANGED || bp_post_is_requeued(held->word) ||
	    (worker && (held->word & BP_WORD_SHARED || held->word_id & BP_WORD_ID_CELL ||
			bp_load_relaxed(&member->may_repeat))))
		return take_noted(member, head, held, content);
	if (!bp_queue_take(queue, head, worker ? job_payload(member, 0) : 1))
		return false;
	content->word_id = held->word_id;
	content->deliveries = 1;
	if (worker)
		content->job = bp_job_plain_id(held);
	return true;
}

int bp_channel_take(struct bp_member *member, struct bp_content *content)
{
	const struct bp_queue *queue = &member->channel.queue;
	struct bp_staged held;

	while (bp_likely(!bp_returned_may_exist(queue->entry)) ||
	       !take_returned(member, &held, content)) {
		struct bp_queue_head head;
		const int r = bp_queue_find_head(queue, &head);

		if (r == -EAGAIN && bp_returned_may_exist(queue->entry))
			continue;
		if (r < 0)
			return r;
		bp_split_sum_add(member, &member->entry->n_messages, 1);
		if (take_queued(member, &head, &held, content))
			break;
		uncount(member);
	}

	content->handle = bp_word_handle(queue->region, &held);
	return 0;
}
