/*
 * A channel's ring: many senders, many receivers, and no lock or reservation for a stopped or
 * dead process to sit on.
 *
 *   send     1. swap the state word to QUEUED (sender, channel, ticket of the tail position)
 *            2. swap the empty slot to that word's place: this is the commit
 *   receive  1. swap the state word to HELD by the receiver: this is the commit
 *            2. swap the slot to empty, for the next lap
 *
 * A sweep releases a dead sender's word unless the slot shows it. A full slot whose word no
 * longer has its ticket has been received, and anyone empties it. Anyone advances head and tail.
 */
#pragma once

#include "shm/share/ref.h"

/* The most messages that move at once, and so the most by which head or tail can lag. */
#define BP_QUEUE_BATCH_MAX 64U

/* One process's view of a channel. */
struct bp_queue {
	struct bp_region *region;
	struct bp_channel_entry *entry;
	_Atomic uint64_t *ring;
	uint32_t channel;
	uint32_t capacity;
	unsigned ring_shift;
};

struct bp_range {
	uint32_t offset, size;
};

static inline struct bp_range bp_range_read(const struct bp_region *region, bp_word_id word_id)
{
	const uint64_t packed = bp_load_relaxed(&bp_word_aux(region, word_id)->range);

	return (struct bp_range){ (uint32_t)(packed >> 32), (uint32_t)packed };
}

static inline void bp_range_write(const struct bp_region *region, bp_word_id word_id,
				  struct bp_range range)
{
	bp_store_relaxed(&bp_word_aux(region, word_id)->range,
			 (uint64_t)range.offset << 32 | range.size);
}

struct bp_message {
	bp_word_id word_id;
	uint64_t index; /* of the buffer's record */
	bool ranged;
	struct bp_range range;
};

enum bp_queue_event {
	BP_QUEUE_MESSAGE,
	BP_QUEUE_ROOM
};

static inline struct bp_queue bp_queue_make(struct bp_region *region, uint32_t channel,
					    uint32_t capacity)
{
	return (struct bp_queue){
		.region = region,
		.entry = &region->channels[channel],
		.ring = bp_channel_ring(region, channel),
		.channel = channel,
		.capacity = capacity,
		.ring_shift = bp_log2_up(capacity),
	};
}

/* Reads the capacity from the channel's entry; false if it is out of range. */
bool bp_queue_init(struct bp_queue *queue, struct bp_region *region, uint32_t channel);

/* Neither waits nor wakes. -EAGAIN when full or empty. `range` may be NULL. */
int bp_queue_push(const struct bp_queue *queue, uint64_t handle, const struct bp_range *range,
		  struct bp_effect *effect);
int bp_queue_pop(const struct bp_queue *queue, struct bp_message *message);

/* Releases every message. */
void bp_queue_drain(const struct bp_queue *queue);

/* Whether trying now might not give -EAGAIN. */
bool bp_queue_ready(const struct bp_queue *queue, enum bp_queue_event event);

/* Moves head and tail to where they belong, for a process that died before it had. */
void bp_queue_catch_up(const struct bp_queue *queue);

/* Whether the ring that a QUEUED word points to shows that word. */
bool bp_queue_shows(struct bp_region *region, bp_word_id word_id, uint64_t word);

/* Whether the ring's slots agree with its head and tail. Reliable only at rest. */
bool bp_queue_check(const struct bp_queue *queue);

static inline bool bp_queue_removed(const struct bp_queue *queue)
{
	return atomic_load(&queue->entry->state) != BP_CHANNEL_OPEN;
}
