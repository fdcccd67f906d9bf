/*
 * Sending and receiving several messages at once. Each message still goes through the steps of
 * queue.h and has its own commit, so other processes may use single calls at the same time. A batch
 * does each step for all its messages before the next step, so that their cache misses overlap:
 *
 *                                                            if the caller dies in this step
 *   send     1. give each word the ticket of its position    a sweep releases all the words
 *            2. fill the slots, oldest first                 a sweep releases those in no slot
 *            3. move the tail past them all
 *   receive  1. take each word, oldest first                 a sweep releases those taken
 *            2. empty the slots                              anyone empties the rest
 *            3. move the head past them all
 *
 * So head and tail can each lag by a whole batch, and whoever next uses the ring advances them. A
 * sender that loses a slot to another takes back the words that it has not yet committed.
 *
 * Both calls handle only the usual message: a whole buffer that has never been shared. They stop at
 * any other message, and at any error. The caller then uses the single call for that message.
 */
#pragma once

#include "shm/share/queue.h"

/* Each returns how many messages it moved, from 0 to the lesser of `n` and BP_QUEUE_BATCH_MAX. */
unsigned bp_queue_push_batch(const struct bp_queue *queue, const uint64_t *handles, size_t n,
			     struct bp_effect *effect);
unsigned bp_queue_pop_batch(const struct bp_queue *queue, struct bp_buffer *buffers, size_t n);
