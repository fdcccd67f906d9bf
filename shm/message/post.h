/*
 * Sending on a channel with an envelope, or under a limit on its bytes.
 *
 * A message with an envelope is queued like any message with a range, so a receiver that knows
 * nothing of envelopes gets the right payload. The word's note points to the envelope, and the
 * envelope repeats the word and its position. A note left from an earlier message therefore never
 * passes for this one's.
 *
 * No shared count of bytes could stay right through kills and clients without the extension. Each
 * sender keeps a count of its own instead, and reads the sizes of others' messages from the ring.
 * The limit is exact, because a sender commits only the position for which it has checked.
 */
#pragma once

#include "shm/message/age.h"
#include "shm/message/destination.h"
#include "shm/message/wake.h"

/* One sender's count of the bytes that a channel queues. It may be too high, never too low. */
struct bp_byte_count {
	pthread_mutex_t mutex;
	uint64_t head, tail; /* the positions that `bytes` covers */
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

/* Whether sending a buffer of this capacity might now succeed, or at least not give -EAGAIN. */
bool bp_post_has_room(const struct bp_queue *queue, struct bp_byte_count *count, uint64_t bytes);

/*
 * As bp_queue_push(), with an envelope if one is needed. With a NULL `count` it ignores the limit
 * on bytes. Content with a header or a request must be ranged.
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
	/* A message that raced with the channel's removal is released like those before it. */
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
 * The BP_JOB_ flags for a job that the daemon had moved into the ring, when it is made a returned
 * job again.
 */
static inline uint32_t bp_requeued_job_flags(uint64_t word)
{
	return BP_JOB_NOTED | (word & BP_WORD_RANGED ? BP_JOB_RANGED : 0);
}

/* The note of the word that is queued at a position; false, and an empty note, if it has none. */
bool bp_post_find_note(const struct bp_channel_view *channel, uint64_t position,
		       const struct bp_staged *queued, struct bp_note *note);
