/*
 * Sending a message that needs an envelope, or sending on a channel that limits its queued bytes.
 *
 * A message with an envelope is queued like any message that covers a range of its buffer. A
 * receiver that knows nothing of envelopes therefore still gets the right bytes. The message's note
 * points to the envelope, and the envelope records the message's state word and queue position. A
 * receiver compares those, and so detects a note that an earlier message left.
 *
 * There is no shared count of queued bytes, because killed senders and clients without the
 * extension would make it wrong. Each sender keeps its own count, and reads the sizes of other
 * senders' messages from the ring. The limit is still exact: a sender checks it for one queue
 * position, and checks again if another sender takes that position first.
 */
#pragma once

#include "shm/message/age.h"
#include "shm/message/destination.h"
#include "shm/message/wake.h"

/* One sender's count of the bytes queued on a channel. It may be too high, but never too low. */
struct bp_byte_count {
	pthread_mutex_t mutex;
	/* `bytes` is the total of the messages at queue positions `head` to `tail` - 1. */
	uint64_t head, tail;
	uint64_t bytes;
	uint64_t *sizes; /* each message's bytes, by ring slot */
};

void bp_byte_count_init(struct bp_byte_count *count);
void bp_byte_count_fini(struct bp_byte_count *count);

/* Whether the channel has a limit on its bytes. */
static inline bool bp_post_is_limited(const struct bp_queue *queue)
{
	return bp_load_relaxed(&queue->entry->max_bytes) && bp_channel_is_extended(queue->entry);
}

/* False if sending a message of `bytes` (bp_message_bytes()) would give -EAGAIN now. */
bool bp_post_has_room(const struct bp_queue *queue, struct bp_byte_count *count, uint64_t bytes);

/*
 * As bp_queue_push(), but adds an envelope if the message has a header or a request's id. Such a
 * message must have `content->ranged` set. If `count` is NULL, the channel's limit on bytes is
 * ignored.
 */
int bp_post(struct bp_member *member, struct bp_byte_count *count, const struct bp_content *content,
	    struct bp_effect *effect);

/*
 * Call it after sending `n` messages in any way: wakes receivers and adds a timestamp. `now_ms` is
 * from bp_coarse_ms().
 */
static inline void bp_post_announce_at(const struct bp_queue *queue, size_t n, uint64_t now_ms)
{
	bp_wake(queue->region, queue->entry, BP_QUEUE_MESSAGE, n);
	bp_age_note(queue->entry, n, now_ms);
	/* If the channel was removed during the send, release the messages left in its ring. */
	if (bp_unlikely(bp_queue_removed(queue)))
		bp_queue_drain(queue);
}

static inline void bp_post_announce(const struct bp_queue *queue, size_t n)
{
	bp_post_announce_at(queue, n, bp_coarse_ms());
}

/*
 * Adds a message to the channel as a returned job that has been delivered `content->deliveries`
 * times.
 */
int bp_post_returned(struct bp_member *member, const struct bp_content *content,
		     struct bp_effect *effect);

/*
 * Whether a queued word is a returned job that the daemon has moved into the ring; see
 * shm/manage/compat.h.
 */
static inline bool bp_post_is_requeued(uint64_t word)
{
	return bp_word_client_slot(word) == BP_DAEMON_SLOT;
}

/*
 * The BP_JOB_ flags with which to return a queued job again. `word` must be one that
 * bp_post_is_requeued() accepts.
 */
static inline uint32_t bp_requeued_job_flags(uint64_t word)
{
	return BP_JOB_NOTED | (word & BP_WORD_RANGED ? BP_JOB_RANGED : 0);
}

/*
 * Reads the note of the message that is queued at `position`. If the message has no valid note, it
 * returns false, and sets `note` to a first delivery with no envelope.
 */
bool bp_post_find_note(const struct bp_channel_view *channel, uint64_t position,
		       const struct bp_staged *queued, struct bp_note *note);
