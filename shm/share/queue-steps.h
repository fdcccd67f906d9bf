/*
 * The single steps of sending and receiving on a channel's ring (queue.h), for batches and for
 * shm/message/, which combine them in their own ways.
 */
#pragma once

#include "shm/share/queue.h"

/*
 * A ring slot is lap:26 | full:1 | word id:37. The lap counts how many times the queue has wrapped
 * around the ring. A process that was stopped while the queue wrapped still expects the old lap, so
 * its compare-and-swap on the slot fails.
 */
#define BP_SLOT_LAP_SHIFT 38
#define BP_SLOT_FULL (UINT64_C(1) << 37)

static inline uint64_t bp_queue_ring_size(const struct bp_queue *queue)
{
	return UINT64_C(1) << queue->ring_shift;
}

static inline _Atomic uint64_t *bp_queue_slot(const struct bp_queue *queue, uint64_t position)
{
	return &queue->ring[position & (bp_queue_ring_size(queue) - 1)];
}

/* The value of a position's ring slot while it is empty and waits for that position's message. */
static inline uint64_t bp_queue_empty_at(const struct bp_queue *queue, uint64_t position)
{
	return position >> queue->ring_shift << BP_SLOT_LAP_SHIFT;
}

static inline bool bp_queue_is_full_at(const struct bp_queue *queue, uint64_t slot,
				       uint64_t position)
{
	return (slot & ~BP_WORD_ID_MASK) == (bp_queue_empty_at(queue, position) | BP_SLOT_FULL);
}

/* The payload that a state word has while it is queued at this position. */
static inline uint64_t bp_queue_ticket(const struct bp_queue *queue, uint64_t position)
{
	return BP_WORD_QUEUED | (uint64_t)queue->channel << BP_TICKET_BITS |
	       (position & BP_TICKET_MASK);
}

static inline bool bp_queue_has_ticket(const struct bp_queue *queue, uint64_t word,
				       uint64_t position)
{
	return (word & (BP_WORD_QUEUED | (bp_slot_bits(1) - 1))) ==
	       bp_queue_ticket(queue, position);
}

static inline void bp_queue_empty_slot(const struct bp_queue *queue, uint64_t position,
				       uint64_t slot)
{
	bp_cas(bp_queue_slot(queue, position), slot,
	       bp_queue_empty_at(queue, position + bp_queue_ring_size(queue)));
}

/* The position that the next message would get; -EAGAIN if the ring is full. */
int bp_queue_find_tail(const struct bp_queue *queue, uint64_t *position);

/*
 * Commits a send by putting `word_id` into the ring slot of `position`. The word must already have
 * that position's ticket. False if another sender has filled the slot first.
 */
bool bp_queue_publish(const struct bp_queue *queue, uint64_t position, bp_word_id word_id);

struct bp_queue_head {
	uint64_t position, slot;
	struct bp_staged queued;
};

/* The oldest message; -EAGAIN if there is none. */
int bp_queue_find_head(const struct bp_queue *queue, struct bp_queue_head *head);

/*
 * Receives the message that bp_queue_find_head() found: writes the caller's client slot and
 * `payload` into its state word, and empties the ring slot. False if another receiver was first.
 */
bool bp_queue_take(const struct bp_queue *queue, const struct bp_queue_head *head,
		   uint64_t payload);

/* The word that is queued at a position, if there is one. Writes nothing. */
bool bp_queue_look(const struct bp_queue *queue, uint64_t position, struct bp_staged *queued);
