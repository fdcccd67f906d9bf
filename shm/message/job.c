#include "shm/message/job.h"

#include "shm/message/envelope.h"
#include "shm/message/open.h"
#include "shm/message/post.h"
#include "shm/message/returned.h"
#include "shm/message/wake.h"
#include "shm/share/queue-steps.h"

/* A job's id is check:27 | word id:37. The check tells this delivery from the word's other uses. */
#define CHECK_SHIFT 37
#define CHECK_NOTED (UINT64_C(1) << 26)
#define CHECK_PLAIN (UINT64_C(1) << 25)

/*
 * Returned jobs go before the ring's messages. From this many deliveries on they alternate with
 * them instead, so that a job that always fails cannot starve the rest.
 */
#define DELIVERIES_AHEAD 2U

static uint64_t job_id(const struct bp_region *region, const struct bp_staged *held)
{
	const uint64_t tag = held->word >> BP_TAG_SHIFT;
	const uint64_t check = held->word & BP_JOB_NOTED
				       ? CHECK_NOTED | (tag & 0x1fff) << 13 |
						 bp_note_read(region, held->word_id).serial
				       : CHECK_PLAIN | tag;

	return check << CHECK_SHIFT | held->word_id;
}

static struct bp_note note_of(const struct bp_region *region, const struct bp_staged *job)
{
	return job->word & BP_JOB_NOTED
		       ? bp_note_read(region, job->word_id)
		       : (struct bp_note){ .envelope = BP_NO_ENVELOPE, .deliveries = 1 };
}

static void describe(const struct bp_region *region, const struct bp_staged *job,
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

void bp_job_describe(const struct bp_region *region, const struct bp_staged *job,
		     struct bp_content *content)
{
	describe(region, job, note_of(region, job), content);
}

uint64_t bp_endpoint_n_jobs(const struct bp_endpoint_entry *entry)
{
	const uint64_t n_ended = bp_split_sum_read(&entry->n_ended);
	const uint64_t n_taken = bp_split_sum_read(&entry->n_messages);

	return atomic_load(&entry->role) == BP_ROLE_WORKER && n_taken > n_ended ? n_taken - n_ended
										: 0;
}

uint64_t bp_channel_n_jobs(const struct bp_destination *channel)
{
	uint64_t n = 0;

	bp_members_foreach(endpoint, channel, BP_RECEIVING_SIDE) {
		const uint64_t n_jobs = bp_endpoint_n_jobs(&channel->tables->endpoints[endpoint]);

		if (bp_is_still_member(channel, BP_RECEIVING_SIDE, endpoint))
			n += n_jobs;
	}
	return n;
}

bool bp_channel_has_message(const struct bp_queue *queue)
{
	return bp_queue_ready(queue, BP_QUEUE_MESSAGE) ||
	       (bp_returned_may_exist(queue->entry) && bp_channel_is_pinned(queue->entry) &&
		bp_message_tables(queue->region));
}

static uint64_t ring_depth(const struct bp_queue *queue)
{
	struct bp_queue_head first;
	uint64_t tail = 0;

	/* Either end may lag behind after a death; looking for it catches up. */
	if (bp_queue_find_head(queue, &first) < 0)
		return 0;
	if (bp_queue_find_tail(queue, &tail) < 0)
		return queue->capacity;
	return BP_MIN(tail - first.position, queue->capacity);
}

/*
 * A job moves from the ring to a hand, and between hands and the returned ones. It is counted in
 * the new place before it leaves the old, so only one that is returned meanwhile could be missed.
 */
void bp_channel_measure(const struct bp_destination *channel, uint64_t *depth, uint64_t *n_jobs)
{
	for (unsigned n_tries = 0; n_tries < 16; n_tries++) {
		const uint64_t n_announced = atomic_load(&channel->state->n_announced);

		*depth = ring_depth(&channel->queue) + bp_returned_measure(channel).n;
		*n_jobs = bp_channel_n_jobs(channel);
		if (atomic_load(&channel->state->n_announced) == n_announced)
			return;
	}
	*n_jobs = BP_MAX(*n_jobs, 1);
}

static bool looks_drained(const struct bp_member *member)
{
	const struct bp_destination *channel = &member->destination;
	uint64_t depth, n_jobs;

	/* Two workers that each hold a job would otherwise wait for each other. */
	if (member->role != BP_ROLE_WORKER || bp_endpoint_n_jobs(member->entry) > 0)
		return !bp_channel_has_message(&channel->queue);
	bp_channel_measure(channel, &depth, &n_jobs);
	return depth == 0 && n_jobs == 0;
}

/* A hang-up is for good, so if jobs have been returned, a walk shows first that none is left. */
bool bp_channel_has_ended(struct bp_member *member)
{
	const struct bp_destination *channel = &member->destination;

	while (bp_member_is_alone(member)) {
		const uint64_t n_searched = atomic_load(&member->n_announced_searched);

		if (!looks_drained(member))
			return false;

		const uint64_t n_announced = atomic_load(&channel->state->n_announced);
		if (n_announced == n_searched)
			return true;
		if (bp_returned_uncover(channel))
			return false;
		atomic_store(&member->n_announced_searched, n_announced);
	}
	return false;
}

static bp_noinline void wake_if_ended(const struct bp_member *member)
{
	const struct bp_destination *channel = &member->destination;

	/* This orders the new count before the look at the sleepers. */
	atomic_fetch_add(&member->entry->n_ended.others, 0);
	if (bp_has_sleepers(&channel->queue, BP_QUEUE_MESSAGE) && bp_channel_n_jobs(channel) == 0)
		bp_sleepers_wake(&channel->queue.entry->sleepers[BP_QUEUE_MESSAGE]);
}

/*
 * Workers are not told of a hang-up while any job is in hand, so once the senders have left, ending
 * the last job must wake them. The count is not fenced while there are senders: if the last one
 * leaves at this very instant, a worker may read the old count, and learn when its sleep times out.
 */
static inline void count_down(struct bp_member *member, struct bp_split_sum *sum, int n)
{
	bp_split_sum_add(member, sum, n);
	if (bp_unlikely(bp_member_is_alone(member)))
		wake_if_ended(member);
}

static void uncount(struct bp_member *member)
{
	count_down(member, &member->entry->n_messages, -1);
}

static uint64_t job_payload(const struct bp_member *member, uint32_t flags)
{
	return bp_payload_job(flags | member->number);
}

/* Completes a delivery whose word is in the form "job", and whose note is to be `note`. */
static void deliver(struct bp_member *member, struct bp_staged *held, struct bp_note note,
		    struct bp_content *content)
{
	const struct bp_region *region = member->destination.queue.region;

	note.deliveries = BP_MIN(note.deliveries, BP_NOTE_DELIVERIES_MAX);
	describe(region, held, note, content);
	if (member->role != BP_ROLE_WORKER) {
		bp_ref_unstage(region, held);
		bp_envelope_note_gone(region, note.envelope);
		return;
	}

	/* On a full file system the job goes on without a note, and its count starts again. */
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
	content->job = job_id(region, held);
}

/* Whether a returned job should be taken before the next message of the ring. */
static bool returned_is_due(const struct bp_destination *channel)
{
	struct bp_queue_head first;

	return atomic_load(&channel->queue.entry->head) >=
		       bp_load_relaxed(&channel->state->retry_position) ||
	       bp_queue_find_head(&channel->queue, &first) == -EAGAIN;
}

/* Makes a returned job's word the caller's, with this payload beside its flags. */
static bool take_returned_word(const struct bp_destination *channel, uint64_t payload,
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
	struct bp_destination channel;
	struct bp_staged held;
	uint32_t flags;

	if (!bp_destination_init(&channel, queue->region, queue->channel) ||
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

	if (!returned_is_due(&member->destination))
		return false;
	bp_split_sum_add(member, &member->entry->n_messages, 1);
	if (!take_returned_word(&member->destination, job_payload(member, 0), &flags, held)) {
		uncount(member);
		return false;
	}

	struct bp_note note = note_of(member->destination.queue.region, held);
	note.deliveries++;
	deliver(member, held, note, content);
	return true;
}

/*
 * The swap records in the word whether the note is valid, so that a death right after it keeps the
 * header. The note is then read again: tickets repeat, so a taker that stalled before the swap may
 * have taken a later message in the same word.
 */
static bp_noinline bool take_noted(struct bp_member *member, const struct bp_queue_head *head,
				   struct bp_staged *held, struct bp_content *content)
{
	const struct bp_destination *channel = &member->destination;
	const uint32_t ranged = head->queued.word & BP_WORD_RANGED ? BP_JOB_RANGED : 0;
	struct bp_note note;
	const uint64_t payload = job_payload(
		member, ranged | (bp_post_find_note(channel, head->position, &head->queued, &note)
					  ? BP_JOB_NOTED
					  : 0));

	if (!bp_queue_take(&channel->queue, head, payload))
		return false;
	held->word = bp_word_make(held->word, channel->queue.region->slot_bits, payload);
	bp_post_find_note(channel, head->position, &head->queued, &note);
	deliver(member, held, note, content);
	return true;
}

/*
 * A second acknowledgement must not match a later job, so ids must not repeat. The word's place and
 * generation are id enough if this endpoint cannot get the same buffer again before it is freed:
 * the buffer is unshared, and the endpoint has never kept or returned a job. Other jobs take the
 * slower way, which adds a serial number from the note.
 */
static inline bool take_queued(struct bp_member *member, const struct bp_queue_head *head,
			       struct bp_staged *held, struct bp_content *content)
{
	const struct bp_queue *queue = &member->destination.queue;
	const bool worker = member->role == BP_ROLE_WORKER;

	/* Field by field: a wide load would stall on the narrow stores just made to them. */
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
		content->job =
			(CHECK_PLAIN | held->word >> BP_TAG_SHIFT) << CHECK_SHIFT | held->word_id;
	return true;
}

int bp_channel_take(struct bp_member *member, struct bp_content *content)
{
	const struct bp_queue *queue = &member->destination.queue;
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

/* A made-up id must not make us touch a hole, which a full file system could not fill. */
static bool cell_exists(const struct bp_region *region, uint64_t cell)
{
	const uint64_t local = cell & ((UINT64_C(1) << region->cell_shift) - 1);

	return bp_bits_test(bp_chunk_cell_blocks(region, (uint32_t)(cell >> region->cell_shift)),
			    (uint32_t)(local / BP_CELLS_PER_BLOCK));
}

int bp_job_find(const struct bp_member *member, uint64_t job, struct bp_staged *held)
{
	const struct bp_region *region = member->destination.queue.region;

	held->word_id = job & BP_WORD_ID_MASK;
	held->at = bp_word_at(region, held->word_id);
	if (!held->at || (job & BP_WORD_ID_CELL && !cell_exists(region, job & BP_INDEX_MASK)))
		return -ESTALE;
	held->word = atomic_load(held->at);
	if (!bp_word_is_job(held->word) || job_id(region, held) != job)
		return -ESTALE;
	return bp_job_endpoint(held->word) == member->number ? 0 : -EPERM;
}

void bp_job_count_ended(struct bp_member *member, uint32_t envelope)
{
	BP_KILL_POINT("message.acknowledged");
	bp_envelope_note_gone(member->destination.queue.region, envelope);
	count_down(member, &member->entry->n_ended, 1);
}

bool bp_job_finish(struct bp_member *member, const struct bp_staged *held)
{
	const struct bp_region *region = member->destination.queue.region;
	const uint32_t envelope = bp_job_envelope(region, held);

	if (!bp_ref_unstage(region, held))
		return false;
	bp_job_count_ended(member, envelope);
	return true;
}

static bool requeue(const struct bp_destination *channel, const struct bp_staged *held)
{
	struct bp_destination_entry *state = channel->state;
	const uint32_t deliveries = note_of(channel->queue.region, held).deliveries;
	const uint32_t limit = atomic_load(&state->max_deliveries);
	const uint32_t flags = held->word & BP_JOB_FLAGS;
	struct bp_destination dead_letter;

	/* If that channel cannot be had now, the job gets one more delivery rather than none. */
	if (limit && deliveries >= limit && !bp_queue_removed(&channel->queue) &&
	    bp_dead_letter_find(channel, &dead_letter)) {
		BP_KILL_POINT("message.dead_letter_found");
		if (!bp_returned_add(&dead_letter, held, flags))
			return false;
		bp_add_relaxed(&state->n_dropped, 1);
		return true;
	}

	if (deliveries >= DELIVERIES_AHEAD)
		bp_store_relaxed(&state->retry_position,
				 atomic_load(&channel->queue.entry->head) + 1);
	if (!bp_returned_add(channel, held, flags))
		return false;
	bp_add_relaxed(&state->n_returned, 1);
	return true;
}

bool bp_job_give_back(struct bp_member *member, const struct bp_staged *held)
{
	bp_store_relaxed(&member->may_repeat, true);
	if (!requeue(&member->destination, held))
		return false;
	count_down(member, &member->entry->n_ended, 1);
	return true;
}

bool bp_job_channel(struct bp_region *region, uint64_t word, struct bp_destination *channel)
{
	const struct bp_message_tables *tables = bp_message_tables(region);

	if (!tables || bp_job_endpoint(word) >= bp_endpoints_end(tables))
		return false;

	const struct bp_endpoint_entry *entry = &tables->endpoints[bp_job_endpoint(word)];
	const uint32_t number = atomic_load(&entry->destination);
	return bp_token_slot(atomic_load(&entry->token)) == bp_word_client_slot(word) &&
	       number < BP_CHANNELS_MAX && bp_destination_init(channel, region, number);
}

bool bp_job_recover(struct bp_region *region, const struct bp_staged *held)
{
	struct bp_destination channel;

	if (!bp_job_channel(region, held->word, &channel))
		return false;

	/* The endpoint may outlast this sweep, as an orphan. */
	if (requeue(&channel, held))
		atomic_fetch_add(
			&channel.tables->endpoints[bp_job_endpoint(held->word)].n_ended.others, 1);
	return true;
}
