/*
 * Sending on a channel with an envelope, or under a limit on its bytes.
 *
 * A message with an envelope is queued like any message with a range, so a receiver of 0.1 gets
 * the right payload. The word's note points to the envelope, and the envelope repeats the word and
 * its position. A note left from an earlier message therefore never passes for this one's.
 *
 * No shared count of bytes could stay right through kills and clients of 0.1. Each sender keeps a
 * meter of its own instead, and reads the sizes of others' messages from the ring. The limit is
 * exact, because a sender commits only the position for which it has checked.
 */
#pragma once

#include "shm/message/age.h"
#include "shm/message/destination.h"
#include "shm/message/wake.h"

/* Starts as zeros, but for its mutex. */
struct bp_meter {
	pthread_mutex_t mutex;
	uint64_t head, tail; /* the positions that `bytes` covers */
	uint64_t bytes;
	uint64_t *sizes; /* one for each slot of the ring */
};

void bp_meter_init(struct bp_meter *meter);
void bp_meter_fini(struct bp_meter *meter);

/* Whether the channel has a limit on its bytes. */
static inline bool bp_post_is_limited(const struct bp_queue *queue)
{
	return bp_load_relaxed(&queue->entry->max_bytes) && bp_channel_is_pinned(queue->entry);
}

/* Whether sending a buffer of this capacity might not give -EAGAIN. */
bool bp_post_has_room(const struct bp_queue *queue, struct bp_meter *meter, uint64_t bytes);

/*
 * As bp_queue_push(). With a NULL meter it ignores the limit. `member` is needed only for a header
 * or a request; then the content must be ranged.
 */
int bp_post(const struct bp_queue *queue, struct bp_member *member, struct bp_meter *meter,
	    const struct bp_content *content, struct bp_effect *effect);

/* After sending `n` messages in any way. `now_ms` is from bp_coarse_ms(). */
static inline void bp_post_announce_at(const struct bp_queue *queue, size_t n, uint64_t now_ms)
{
	bp_wake(queue, BP_QUEUE_MESSAGE, n);
	bp_age_note(queue->entry, n, now_ms);
	/* A message that raced with the channel's removal is released like those before it. */
	if (bp_unlikely(bp_queue_removed(queue)))
		bp_queue_drain(queue);
}

static inline void bp_post_announce(const struct bp_queue *queue, size_t n)
{
	bp_post_announce_at(queue, n, bp_coarse_ms());
}

/* Adds a message to the channel as a returned job, with `content->deliveries` behind it. */
int bp_post_returned(struct bp_member *member, const struct bp_content *content,
		     struct bp_effect *effect);

/* Whether a queued word is a returned job that the daemon has moved there; see recover.h. */
static inline bool bp_post_is_requeued(uint64_t word)
{
	return bp_word_client_slot(word) == BP_DAEMON_SLOT;
}

/* The note of the word that is queued at a position; false, and an empty note, if it has none. */
bool bp_post_find_note(const struct bp_destination *channel, uint64_t position,
		       const struct bp_staged *queued, struct bp_note *note);
