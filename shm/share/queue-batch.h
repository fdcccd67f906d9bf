/*
 * Sending and receiving several messages at once. Each message still takes the steps of queue.h and
 * has its own commit, so a batch works beside single calls, whoever makes them. Only the order of
 * the steps differs, so that the cache misses of a batch overlap:
 *
 *   send     1. give each word the ticket of its position    a sweep releases them all
 *            2. fill the slots, oldest first                 a sweep releases those not shown
 *            3. move the tail past them all
 *   receive  1. take each word, oldest first                 a sweep releases those taken
 *            2. empty the slots                              anyone empties the rest
 *            3. move the head past them all
 *
 * So head and tail can each lag by a whole batch, and whoever next uses the ring catches them up.
 * A sender that loses a slot to another takes back the words that it has not yet committed.
 *
 * Both calls handle only the usual message: all of a buffer that has never been shared. They stop
 * before anything else, errors included, and the caller then makes the single call.
 */
#pragma once

#include "shm/share/queue.h"

/* Each returns how many messages it moved, from 0 to the lesser of `n` and BP_QUEUE_BATCH_MAX. */
unsigned bp_queue_push_batch(const struct bp_queue *queue, const uint64_t *handles, size_t n,
			     struct bp_effect *effect);
unsigned bp_queue_pop_batch(const struct bp_queue *queue, struct bp_buffer *buffers, size_t n);
