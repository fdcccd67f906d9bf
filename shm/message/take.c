#include "shm/message/take.h"

#include "shm/message/envelope.h"
#include "shm/message/job.h"
#include "shm/message/post.h"
#include "shm/message/reply.h"
#include "shm/message/returned.h"
#include "shm/message/timer.h"
#include "shm/share/parts.h"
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
 * Writes the note of a job in hand. A worker with a deadline may lose the job at any moment, and
 * must not overwrite the note of whoever has the word next.
 */
static void write_note(const struct bp_member *worker, const struct bp_staged *held,
		       struct bp_note note)
{
	const struct bp_region *region = worker->destination.region;
	_Atomic uint64_t *at = &bp_word_aux(region, held->word_id)->note;

	if (!worker->deadline_ms) {
		bp_note_write(region, held->word_id, note);
		return;
	}
	for (uint64_t seen = atomic_load(at); bp_staged_is_unchanged(held); seen = atomic_load(at))
		if (bp_cas(at, seen, bp_note_pack(note)))
			return;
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
		write_note(member, held, note);
		BP_KILL_POINT("message.delivery_counted");
		if (!(held->word & BP_JOB_NOTED))
			bp_ref_move(held->at, held->word, held->word | BP_JOB_NOTED);
		held->word |= BP_JOB_NOTED;
	}
	content->job = bp_job_id(region, held);
}

/* Whether a returned job should be taken before the next message of the ring. */
static bp_noinline bool returned_is_due(const struct bp_channel_view *channel)
{
	struct bp_queue_head first;

	return atomic_load(&channel->queue.entry->head) >=
		       bp_load_relaxed(&channel->base.state->retry_position) ||
	       bp_queue_find_head(&channel->queue, &first) == -EAGAIN;
}

/*
 * Takes a returned job, by writing the caller's slot and `payload` into its state word; false if
 * another receiver was first.
 */
static bool take_returned_word(const struct bp_channel_view *channel, uint64_t payload,
			       struct bp_staged *held)
{
	const uint64_t taken = bp_word_make(held->word, channel->queue.region->slot_bits, payload);

	if (!bp_ref_move(held->at, held->word, taken))
		return false;
	BP_KILL_POINT("message.retaken");
	held->word = taken;
	bp_returned_taken(channel);
	return true;
}

bool bp_channel_take_returned(const struct bp_queue *queue, struct bp_message *message)
{
	struct bp_channel_view channel;
	struct bp_staged held;

	if (!bp_channel_view_init(&channel, queue->region, queue->channel) ||
	    !returned_is_due(&channel))
		return false;
	do {
		if (!bp_returned_find(&channel, &held))
			return false;
		*message = (struct bp_message){
			.word_id = held.word_id,
			.index = bp_word_record(queue->region, held.word_id, held.word),
			.ranged = held.word & BP_JOB_RANGED,
		};
	} while (!take_returned_word(&channel, bp_payload_moving(), &held));

	if (message->ranged)
		message->range = bp_range_read(queue->region, held.word_id);
	bp_ref_unstage(queue->region, &held);
	return true;
}

static bp_noinline bool take_returned(struct bp_member *member, const struct bp_staged *returned,
				      struct bp_staged *held, struct bp_content *content)
{
	*held = *returned;
	if (!take_returned_word(&member->channel, job_payload(member, held->word & BP_JOB_FLAGS),
				held))
		return false;

	struct bp_note note = bp_job_note(member->destination.region, held);
	note.deliveries += !(returned->word & BP_RETURNED_UNTRIED);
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
	held->word = bp_word_make(held->word, queue->region->slot_bits, job_payload(member, 0));
	return true;
}

/* Finds the next message. If it is a returned job, only `next->queued` is set. */
static inline int find_next(const struct bp_channel_view *channel, struct bp_queue_head *next)
{
	const struct bp_channel_entry *entry = channel->queue.entry;

	for (;;) {
		if (bp_unlikely(bp_returned_may_exist(entry)) && returned_is_due(channel) &&
		    bp_returned_find(channel, &next->queued))
			return 0;

		const int r = bp_queue_find_head(&channel->queue, next);
		if (bp_likely(r != -EAGAIN) || !bp_returned_may_exist(entry))
			return r;
	}
}

static bool was_tried(const struct bp_region *region, const struct bp_staged *next)
{
	if (next->word & BP_WORD_QUEUED)
		return bp_post_is_requeued(next->word);
	return bp_job_note(region, next).deliveries > !!(next->word & BP_RETURNED_UNTRIED);
}

/* Drops a request that has just been taken, because its caller has given up. */
static void drop_abandoned(struct bp_member *member, const struct bp_staged *held, uint64_t handle)
{
	const bool is_job = member->role == BP_ROLE_WORKER;

	if (is_job && !bp_job_finish(member, held)) {
		bp_job_count_ended(member, BP_NO_ENVELOPE);
		return;
	}
	bp_ref_discard_with_parts(member->destination.region, handle, &(struct bp_effect){ 0 });
	bp_add_relaxed(&member->destination.state->n_abandoned, 1);
}

/*
 * Decides whether the program gets a message that has just been taken; if not, this gets rid of it.
 * `was` is the message's word before it was taken.
 */
static bp_noinline bool admit(struct bp_member *member, const struct bp_staged *held, uint64_t was,
			      const struct bp_timer_entry *timer, const struct bp_content *content)
{
	/*
	 * If the daemon has begun to take the job away, the note and range that we have read may be
	 * those of another delivery. So give the job up.
	 */
	if (timer && (bp_timer_phase(atomic_load(&timer->state)) != BP_TIMER_RUNNING ||
		      !bp_staged_is_unchanged(held))) {
		const struct bp_give_back untried = { .flags = BP_RETURNED_UNTRIED };

		if (bp_job_give_back(member, held, &untried) < 0)
			bp_job_count_ended(member, BP_NO_ENVELOPE);
		return false;
	}

	const bool if_awaited = member->skips_abandoned ||
				(!(was & BP_WORD_QUEUED) && was & BP_RETURNED_IF_AWAITED);
	if (!content->source || !if_awaited ||
	    bp_request_is_awaited(member->destination.region, content->source))
		return true;
	drop_abandoned(member, held, content->handle);
	bp_destination_wake(&member->destination, BP_QUEUE_ROOM, 1);
	return false;
}

/* Takes the message that find_next() found; false if another must be tried. */
static bp_always_inline bool take_found(struct bp_member *member, const struct bp_queue_head *next,
					const struct bp_timer_entry *timer,
					struct bp_content *content)
{
	struct bp_staged held;

	bp_split_sum_add(member, &member->entry->n_messages, 1);
	if (bp_likely(next->queued.word & BP_WORD_QUEUED)
		    ? !take_queued(member, next, &held, content)
		    : !take_returned(member, &next->queued, &held, content)) {
		uncount(member);
		return false;
	}
	content->handle = bp_word_handle(member->destination.region, &held);

	/*
	 * Only requests and jobs with a deadline need admit(). Such a job is safe too if it has no
	 * note or range, since those are all that a late worker could misread.
	 */
	if (bp_likely(!content->source && !(timer && held.word & BP_JOB_FLAGS)) ||
	    admit(member, &held, next->queued.word, timer, content))
		return true;
	content->ranged = false;
	content->source = content->job = 0;
	content->header_size = 0;
	return false;
}

static bp_always_inline int take(struct bp_member *member, bool must_be_untried,
				 struct bp_content *content)
{
	const struct bp_region *region = member->destination.region;

	for (;;) {
		struct bp_timer_entry *timer = NULL;
		struct bp_queue_head next;

		int r = find_next(&member->channel, &next);
		if (r < 0)
			return r;
		if (must_be_untried && was_tried(region, &next.queued))
			return -EALREADY;
		if (member->deadline_ms)
			r = bp_deadline_start(member, next.queued.word_id, &timer);
		else if (member->role == BP_ROLE_WORKER)
			bp_worker_note_time(member);
		if (r < 0)
			return r;

		if (timer && bp_unlikely(!(next.queued.word & BP_WORD_QUEUED) ||
					 bp_post_is_requeued(next.queued.word)))
			atomic_fetch_add(&member->entry->n_retakes, 1);

		const bool taken = take_found(member, &next, timer, content);
		if (timer && taken)
			content->job =
				bp_deadline_name_job(region, timer, content->job, content->handle);
		else if (timer)
			bp_deadline_stop(member, timer);
		if (taken)
			return 0;
	}
}

bp_flatten int bp_channel_take(struct bp_member *member, struct bp_content *content)
{
	return take(member, false, content);
}

int bp_channel_take_more(struct bp_member *worker, struct bp_content *content)
{
	return take(worker, true, content);
}
