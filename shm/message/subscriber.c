#include "shm/message/subscriber.h"

#include "shm/message/envelope.h"
#include "shm/message/topic.h"
#include "shm/message/wake.h"

void bp_subscriber_set_cursor(struct bp_member *subscriber, uint32_t replay)
{
	const struct bp_topic_view *topic = &subscriber->topic;
	const uint64_t head = atomic_load(&topic->base.entry->head), tail = bp_topic_tail(topic);
	const uint32_t n_kept = bp_load_bounded(&topic->base.state->history, replay);
	const uint64_t cursor = tail - BP_MIN(n_kept, tail - BP_MIN(head, tail));

	bp_store_relaxed(&subscriber->entry->joined, tail);
	bp_store_relaxed(&subscriber->entry->n_passed, cursor);
	bp_store_relaxed(&subscriber->entry->n_missed, 0);
	atomic_store(&subscriber->entry->cursor, cursor);
}

/*
 * The position to read next. A lossy subscriber skips all but its last `backlog` messages, even if
 * the topic still has them for others.
 */
static uint64_t first_wanted(const struct bp_topic_view *topic,
			     const struct bp_endpoint_entry *entry, uint64_t cursor)
{
	const uint32_t backlog = bp_load_relaxed(&entry->backlog);

	if (backlog == 0 || backlog >= topic->base.capacity ||
	    !bp_topic_has_reached(topic, cursor + backlog))
		return cursor;
	return bp_topic_tail(topic) - backlog;
}

static uint64_t count_missed(const struct bp_endpoint_entry *entry, uint64_t cursor,
			     uint64_t position)
{
	const uint64_t joined = bp_load_relaxed(&entry->joined);
	const uint64_t from = BP_MAX(cursor, joined);

	return position > from ? position - from : 0;
}

/*
 * Retains the message at a position. Returns 0, -ENOENT if it has been truncated, or the retain's
 * error.
 */
static int retain_at(const struct bp_topic_view *topic, uint64_t position,
		     struct bp_content *content, struct bp_effect *effect)
{
	const struct bp_envelope *envelope = bp_topic_envelope(topic, position);

	if (!envelope)
		return -ENOENT;
	bp_envelope_read_attached(envelope, content);
	if (!bp_topic_still_has(topic, envelope, position))
		return -ENOENT;

	const int r = bp_ref_retain_anew(topic->base.region, content->handle, effect);
	if (r < 0)
		return r == -ESTALE ? -ENOENT : r;
	BP_KILL_POINT("message.retained");

	/*
	 * Check again: after a long stall the generation may have wrapped, so that the handle we
	 * retained is another buffer's.
	 */
	if (bp_topic_still_has(topic, envelope, position))
		return 0;
	bp_ref_discard(topic->base.region, content->handle, effect);
	return -ENOENT;
}

/* Retains the first message from `*position` on that is still there. */
static int retain_next(const struct bp_topic_view *topic, uint64_t *position,
		       struct bp_content *content, struct bp_effect *effect)
{
	while (bp_topic_has_reached(topic, *position)) {
		const int r = retain_at(topic, *position, content, effect);

		if (r != -ENOENT)
			return r;

		const uint64_t head = atomic_load(&topic->base.entry->head);
		*position = BP_MAX(*position + 1, head);

		/*
		 * Check that the tail is plausible. In a damaged ring every position may look
		 * published, and this loop would then not end.
		 */
		const uint64_t tail = bp_topic_tail(topic);
		if (*position > tail ||
		    tail > atomic_load(&topic->base.entry->head) + topic->base.capacity)
			return bp_region_damage(topic->base.region, "a topic's ring");
	}
	return -EAGAIN;
}

static bool move_cursor(struct bp_endpoint_entry *entry, uint64_t cursor, uint64_t position,
			struct bp_content *content)
{
	if (!bp_cas(&entry->cursor, cursor, position + 1))
		return false;
	BP_KILL_POINT("message.cursor_moved");
	if (position != cursor) {
		content->n_missed = count_missed(entry, cursor, position);
		bp_add_relaxed(&entry->n_passed, position - cursor);
		bp_add_relaxed(&entry->n_missed, content->n_missed);
	}
	return true;
}

int bp_subscriber_receive(struct bp_member *subscriber, struct bp_content *content,
			  struct bp_effect *effect)
{
	const struct bp_topic_view *topic = &subscriber->topic;
	struct bp_region *region = topic->base.region;
	struct bp_endpoint_entry *entry = subscriber->entry;
	uint64_t position;

	for (;;) {
		const uint64_t cursor = atomic_load(&entry->cursor);

		position = first_wanted(topic, entry, cursor);
		bp_topic_prefetch(topic, position);

		const int r = retain_next(topic, &position, content, effect);
		if (r < 0)
			return r;
		if (move_cursor(entry, cursor, position, content))
			break;
		/* Another thread of this subscriber received the message first. */
		bp_ref_discard(region, content->handle, effect);
	}
	content->word_id = effect->word_id;

	const uint64_t bytes = bp_buffer_capacity(region, bp_handle_index(content->handle));
	if (bp_topic_truncate_is_due(position, bytes) || !bp_topic_has_reached(topic, position + 1))
		bp_topic_truncate(topic, subscriber->number + 1);
	if (bp_has_sleepers(topic->base.entry, BP_QUEUE_ROOM))
		bp_topic_wake_publisher(topic, subscriber->number + 1);
	return 0;
}

bool bp_subscriber_has_message(const struct bp_member *subscriber)
{
	const struct bp_topic_view *topic = &subscriber->topic;
	const uint64_t cursor = atomic_load(&subscriber->entry->cursor);

	/*
	 * The cursor being behind the tail is not enough. A publisher may have dropped all of this
	 * subscriber's unread messages, to make room for one that it has not published yet. So
	 * check that the first or the last of them is still there.
	 */
	return bp_destination_is_removed(&topic->base) ||
	       (bp_topic_has_reached(topic, cursor) &&
		(bp_topic_envelope(topic, cursor) ||
		 bp_topic_envelope(topic, bp_topic_tail(topic) - 1)));
}

struct bp_subscriber_figures bp_subscriber_measure(const struct bp_topic_view *topic,
						   const struct bp_endpoint_entry *entry)
{
	const uint64_t n_passed = atomic_load(&entry->n_passed);
	const uint64_t cursor = atomic_load(&entry->cursor);
	const uint64_t head = atomic_load(&topic->base.entry->head);
	const uint64_t wanted = first_wanted(topic, entry, cursor), tail = bp_topic_tail(topic);
	const uint64_t position = BP_MIN(BP_MAX(wanted, head), tail);

	return (struct bp_subscriber_figures){
		.n_received = cursor > n_passed ? cursor - n_passed : 0,
		.n_missed = atomic_load(&entry->n_missed) + count_missed(entry, cursor, position),
		.depth = tail - position,
		.position = position,
	};
}

void bp_subscriber_add_totals(const struct bp_topic_view *topic,
			      const struct bp_endpoint_entry *entry)
{
	const struct bp_subscriber_figures figures = bp_subscriber_measure(topic, entry);

	bp_add_relaxed(&topic->base.state->n_received, figures.n_received);
	bp_add_relaxed(&topic->base.state->n_dropped, figures.n_missed);
}
