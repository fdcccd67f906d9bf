/*
 * A topic: one ring of envelopes, each of which owns one reference, and a cursor for each
 * subscriber. There is no lock, and no reservation for a stopped or dead process to sit on.
 *
 *   publish  1. claim an envelope, and attach the reference to it
 *            2. if the tail's slot is still free, mark the envelope as published there
 *            3. compare-and-swap that position's slot to the envelope: this is the commit
 *   receive  1. copy the envelope at the cursor, and retain its buffer
 *            2. check that the envelope is still published there
 *            3. compare-and-swap the cursor forward: this is the commit
 *   truncate 1. compare-and-swap the head's envelope from published to claimed: this is the commit
 *            2. drop its reference, and let it go
 *
 * Anyone advances the tail past a committed slot, and the head past a claimed envelope. A sweep
 * discards the envelopes that the dead had claimed, or had marked but not committed.
 *
 * Anyone truncates what no subscriber and no history needs. A publisher that finds no room also
 * truncates what only lossy subscribers and the history need, and a call that finds the pool full
 * what only lossy subscribers need, but neither at or past a lossless cursor. They read the tail
 * before the cursors, and a new subscriber shows itself before it reads the tail, so nothing that
 * is published after a subscriber has joined is truncated without regard to it.
 *
 * Positions go on from one topic to the next in the same entry, so none ever comes twice.
 */
#pragma once

#include "shm/message/destination.h"

/* Empties the ring of an unused topic's entry, for a new topic with this capacity. */
int bp_topic_clear_ring(struct bp_region *region, uint32_t topic, uint32_t capacity);

/* The position that the next published message will get. */
uint64_t bp_topic_tail(const struct bp_topic_view *topic);

/* How many messages the topic holds. */
uint64_t bp_topic_depth(const struct bp_topic_view *topic);

/* The envelope that is published at a position, or NULL. It may be truncated at any moment. */
struct bp_envelope *bp_topic_envelope(const struct bp_topic_view *topic, uint64_t position);

/*
 * Whether the envelope is still published at this position. If so, all that was read from it
 * meanwhile belongs to one message.
 */
bool bp_topic_still_has(const struct bp_topic_view *topic, const struct bp_envelope *envelope,
			uint64_t position);

/*
 * Whether a publish has been committed: the ring slot that the envelope's owner word names points
 * back to it.
 */
bool bp_topic_shows(struct bp_region *region, const struct bp_envelope *envelope, uint64_t owner);

/* The total capacity of the buffers at positions `from` to `tail` - 1. */
uint64_t bp_topic_bytes(const struct bp_topic_view *topic, uint64_t from, uint64_t tail);

/*
 * Publishes a message, without waiting or waking anyone. -EAGAIN if a lossless subscriber leaves no
 * room.
 */
int bp_topic_publish(struct bp_member *publisher, const struct bp_content *content,
		     uint64_t sent_ms, struct bp_effect *effect);

/* Whether publishing a buffer of this capacity might not give -EAGAIN. */
bool bp_topic_has_room(const struct bp_topic_view *topic, uint64_t bytes);

/*
 * Releases the messages that nobody needs, or all of them if the topic is removed. The search for a
 * lagging subscriber starts at `endpoint`.
 */
void bp_topic_truncate(const struct bp_topic_view *topic, uint32_t endpoint);

/*
 * The oldest position that a lossless subscriber needs, or `tail` if none needs any. The caller
 * must have read `tail` before this call: a subscriber that joins too late to be seen here then
 * starts at or after it, unless it replays the history.
 */
uint64_t bp_topic_lossless_from(const struct bp_topic_view *topic, uint64_t head, uint64_t tail);

/*
 * Releases the messages before position `to`, even if someone needs them. `from` is a present or
 * earlier value of the head.
 */
void bp_topic_truncate_range(const struct bp_topic_view *topic, uint64_t from, uint64_t to);

/* After a lossless subscriber has moved on: wakes a publisher if that may have made room. */
void bp_topic_wake_publisher(const struct bp_topic_view *topic, uint32_t endpoint);

/*
 * Whether to truncate the topic after the message at this position, whose buffer has `bytes`.
 * Truncating reads every subscriber's cursor, so for small messages it is done only every 32nd
 * time. Those left over go when the last subscriber has caught up.
 */
static inline bool bp_topic_truncate_is_due(uint64_t position, uint64_t bytes)
{
	return bytes >= 64 * BP_KIB || position % 32 == 0;
}

/* Prefetches what a subscriber will read for the messages after this position. */
void bp_topic_prefetch(const struct bp_topic_view *topic, uint64_t position);

/* Whether a message has ever been published at this position. */
bool bp_topic_has_reached(const struct bp_topic_view *topic, uint64_t position);
