#include "shm/message/post.h"

#include "shm/message/envelope.h"
#include "shm/message/returned.h"
#include "shm/share/parts.h"
#include "shm/share/queue-steps.h"

#define POSITION_BITS 48
#define POSITION_MASK ((UINT64_C(1) << POSITION_BITS) - 1)

void bp_byte_count_init(struct bp_byte_count *count)
{
	*count = (struct bp_byte_count){ .mutex = PTHREAD_MUTEX_INITIALIZER };
}

void bp_byte_count_fini(struct bp_byte_count *count)
{
	free(count->sizes);
}

static uint64_t *size_at(const struct bp_queue *queue, struct bp_byte_count *count,
			 uint64_t position)
{
	return &count->sizes[position & (bp_queue_ring_size(queue) - 1)];
}

static void forget_before(const struct bp_queue *queue, struct bp_byte_count *count,
			  uint64_t position)
{
	if (position >= count->tail) {
		count->head = count->tail = position;
		count->bytes = 0;
	}
	for (; count->head < position; count->head++)
		count->bytes -= *size_at(queue, count, count->head);
}

static void catch_up(const struct bp_queue *queue, struct bp_byte_count *count, uint64_t position)
{
	if (position > queue->capacity)
		forget_before(queue, count, position - queue->capacity);
	if (position > count->tail + 1)
		forget_before(queue, count, BP_MIN(atomic_load(&queue->entry->head), position));

	for (; count->tail < position; count->tail++) {
		struct bp_staged queued;
		uint64_t *size = size_at(queue, count, count->tail);

		*size = 0;
		if (bp_queue_look(queue, count->tail, &queued))
			*size = bp_message_bytes(
				queue->region,
				bp_word_record(queue->region, queued.word_id, queued.word));
		count->bytes += *size;
	}
}

/*
 * Returns -EAGAIN if a message of `bytes` would exceed the channel's limit on bytes. An empty
 * channel accepts any message. `count` may still include messages that have been received.
 * Subtracting those means reading the ring's head, so it is done only if the message does not fit
 * otherwise.
 */
static int admit_locked(const struct bp_queue *queue, struct bp_byte_count *count,
			uint64_t position, uint64_t bytes)
{
	const uint64_t limit = atomic_load(&queue->entry->max_bytes);
	struct bp_queue_head head;

	if (!count->sizes)
		count->sizes = calloc(bp_queue_ring_size(queue), sizeof(*count->sizes));
	if (!count->sizes)
		return -ENOMEM;
	catch_up(queue, count, position);
	if (!limit || count->bytes + bytes <= limit || bp_queue_find_head(queue, &head) < 0)
		return 0;
	forget_before(queue, count, head.position);
	return count->bytes + bytes <= limit || count->bytes == 0 ? 0 : -EAGAIN;
}

static int find_room(const struct bp_queue *queue, struct bp_byte_count *count, uint64_t bytes,
		     uint64_t *position)
{
	int r = bp_queue_find_tail(queue, position);

	if (r < 0 || !count || !bp_post_is_limited(queue))
		return r;
	pthread_mutex_lock(&count->mutex);
	r = admit_locked(queue, count, *position, bytes);
	pthread_mutex_unlock(&count->mutex);
	return r;
}

bool bp_post_has_room(const struct bp_queue *queue, struct bp_byte_count *count, uint64_t bytes)
{
	uint64_t position;

	return bp_queue_removed(queue) || find_room(queue, count, bytes, &position) != -EAGAIN;
}

static uint64_t full_position(const struct bp_channel_view *channel, uint64_t position)
{
	return (uint64_t)atomic_load(&channel->base.state->incarnation) << POSITION_BITS |
	       (position & POSITION_MASK);
}

bool bp_post_find_note(const struct bp_channel_view *channel, uint64_t position,
		       const struct bp_staged *queued, struct bp_note *note)
{
	const struct bp_region *region = channel->queue.region;
	const struct bp_envelope *envelope = NULL;

	if (queued->word & BP_WORD_RANGED || bp_post_is_requeued(queued->word)) {
		*note = bp_note_read(region, queued->word_id);
		envelope = bp_envelope_at(region, note->envelope);
	}
	if (bp_post_is_requeued(queued->word)) {
		/*
		 * This is a returned job that the daemon has moved into the ring. Ignore its
		 * envelope unless that still names this word: a downgrade of the daemon may have
		 * emptied the envelopes since.
		 */
		if (envelope && atomic_load(&envelope->word_id) != queued->word_id)
			note->envelope = BP_NO_ENVELOPE;
		note->deliveries++;
		return true;
	}

	/*
	 * The note may be left from an earlier message, so accept it only if its envelope names
	 * this state word and this position. Accept a later position too. If the caller stalled
	 * until the 16-bit ticket wrapped, the same word may be queued again, and the caller will
	 * take that later message.
	 */
	if (envelope && atomic_load(&envelope->queued_word) == (queued->word & ~BP_WORD_SHARED) &&
	    atomic_load(&envelope->word_id) == queued->word_id &&
	    atomic_load(&envelope->queued_at) - full_position(channel, position) <=
		    POSITION_MASK / 2)
		return true;
	*note = (struct bp_note){ .envelope = BP_NO_ENVELOPE, .deliveries = 1 };
	return false;
}

/* A message whose word is staged, and whose envelope, if it has one, is claimed. */
struct outgoing {
	struct bp_staged staged;
	struct bp_envelope *envelope;
	uint64_t flags;
};

static void attach(const struct bp_region *region, const struct outgoing *message,
		   uint32_t deliveries)
{
	struct bp_note note = { .envelope = BP_NO_ENVELOPE, .deliveries = deliveries };

	if (message->envelope) {
		note.envelope = bp_envelope_number(region, message->envelope);
		note.serial = (uint32_t)bp_load_relaxed(&message->envelope->n_claims);
		atomic_store_explicit(&message->envelope->word_id, message->staged.word_id,
				      memory_order_release);
	}
	bp_note_write(region, message->staged.word_id, note);
}

/*
 * Gets a message ready to send: stages its reference, and writes its envelope and its range if it
 * has them. If `noted` is true, it also writes a note with `content->deliveries`. Otherwise only a
 * message with a range gets a note, whose count of deliveries is 1.
 */
static int prepare(struct bp_region *region, struct bp_member *member,
		   const struct bp_content *content, bool noted, struct bp_effect *effect,
		   struct outgoing *message)
{
	int r = 0;

	*message = (struct outgoing){ .flags = content->ranged ? BP_WORD_RANGED : 0 };
	if (content->header_size || content->source)
		r = bp_envelope_claim(region, BP_COMMON_ENVELOPES, &member->envelope_cursor,
				      &message->envelope);
	if (r < 0)
		return r;

	r = bp_ref_stage(region, content->handle, &message->staged, effect);
	if (r == 0 && (content->ranged || noted)) {
		r = bp_region_populate(region, bp_word_aux(region, message->staged.word_id),
				       sizeof(struct bp_aux_record));
		if (r < 0)
			bp_ref_unstage(region, &message->staged);
	}
	if (r < 0) {
		if (message->envelope)
			bp_envelope_release(region, message->envelope);
		return r;
	}

	if (message->envelope)
		bp_envelope_write(message->envelope, content);
	if (content->ranged)
		bp_range_write(
			region, message->staged.word_id,
			(struct bp_range){ (uint32_t)content->offset, (uint32_t)content->size });
	if (content->ranged || noted)
		attach(region, message, noted ? content->deliveries : 1);
	BP_KILL_POINT("message.attached");
	return 0;
}

/*
 * Tries to send the message at one queue position; false if another sender took that position.
 *
 * A failed try leaves its ticket in the message's state word. A stalled receiver can mistake that
 * ticket for an older message's, and take the word. So if the word has changed since the last try,
 * the message has been received, and counts as sent.
 */
static bool try_position(const struct bp_channel_view *channel, struct outgoing *message,
			 uint64_t position)
{
	const struct bp_queue *queue = &channel->queue;
	struct bp_staged *staged = &message->staged;
	const uint64_t ticketed = bp_word_make(staged->word, queue->region->slot_bits,
					       message->flags | bp_queue_ticket(queue, position));

	if (message->envelope) {
		atomic_store_explicit(&message->envelope->queued_at,
				      full_position(channel, position), memory_order_release);
		atomic_store_explicit(&message->envelope->queued_word, ticketed,
				      memory_order_release);
	}
	if (!bp_ref_move(staged->at, staged->word, ticketed))
		return true;
	staged->word = ticketed;
	return bp_queue_publish(queue, position, staged->word_id);
}

int bp_post(struct bp_member *member, struct bp_byte_count *count, const struct bp_content *content,
	    struct bp_effect *effect)
{
	const struct bp_queue *queue = &member->channel.queue;
	struct bp_region *region = queue->region;
	struct outgoing message = { 0 };
	uint64_t position = 0;

	int r = bp_ref_check(region, content->handle);
	if (r < 0)
		return r;

	const uint64_t capacity = bp_buffer_capacity(region, bp_handle_index(content->handle));
	const uint64_t bytes = bp_message_bytes(region, bp_handle_index(content->handle));
	r = find_room(queue, count, bytes, &position);
	if (r == 0)
		r = prepare(region, member, content, false, effect, &message);
	if (r < 0)
		return r;

	while (r == 0 && !try_position(&member->channel, &message, position))
		r = find_room(queue, count, bytes, &position);
	if (r < 0 && !bp_ref_unstage(region, &message.staged))
		r = 0;
	if (r == 0)
		effect->bytes -= (int64_t)capacity;
	if (message.envelope) {
		if (r < 0)
			atomic_store(&message.envelope->queued_word, 0);
		bp_envelope_release(region, message.envelope);
	}
	return r;
}

int bp_post_returned(struct bp_member *member, const struct bp_content *content,
		     struct bp_effect *effect)
{
	struct bp_region *region = member->destination.region;
	struct outgoing message = { 0 };

	const int r = prepare(region, member, content, true, effect, &message);
	if (r < 0)
		return r;
	effect->bytes -= (int64_t)bp_buffer_capacity(region, bp_handle_index(content->handle));

	/*
	 * Keep the envelope in use after we release it below. That needs a `queued_word` other than
	 * 0. This message never enters the ring and so has no queued word; store 1, which equals no
	 * real one.
	 */
	if (message.envelope)
		atomic_store(&message.envelope->queued_word, 1);
	bp_returned_add(&member->channel, &message.staged,
			BP_JOB_NOTED | (content->ranged ? BP_JOB_RANGED : 0));
	if (message.envelope)
		bp_envelope_release(region, message.envelope);
	return 0;
}
