/*
 * The table of channels. Creating or removing a channel takes the table lock. Either change takes
 * effect with a single store, so there is nothing to repair if the lock's holder dies. Opening an
 * existing channel, sending and receiving never take the lock.
 */
#pragma once

#include "shm/share/queue.h"

/*
 * How many times this process has each channel open. The channel's `openers` has only one bit for
 * each client, which is cleared when this count reaches 0.
 */
struct bp_opens {
	pthread_mutex_t mutex; /* lock order: after the table lock */
	uint32_t n[BP_CHANNELS_MAX];
};

/* Called under the table lock before a channel is created. An error prevents the creation. */
typedef int bp_admit_fn(struct bp_region *region, const char *name);

/* Finds or creates a channel, and marks this client as having it open. `admit` may be NULL. */
int bp_channels_open(struct bp_region *region, struct bp_opens *opens, const char *name,
		     uint32_t capacity, bp_admit_fn *admit, struct bp_queue *queue);
void bp_channels_close(const struct bp_queue *queue, struct bp_opens *opens);

/*
 * Finds an open channel by name, or gives -ENOENT. Unless the caller holds the table lock, the
 * channel may be removed at any moment.
 */
int bp_channels_find(struct bp_region *region, const char *name, struct bp_queue *queue);

/*
 * Whether the entry is open under this name, with this capacity. Call this after reading from an
 * entry that you do not have open: such an entry can be reused for another channel or topic at any
 * moment.
 */
bool bp_channel_entry_is_named(const struct bp_channel_entry *entry, uint32_t capacity,
			       const char *name);

/* Fills a free entry, except for its state. The caller creates the channel by storing the state. */
int bp_channels_prepare_locked(struct bp_region *region, const char *name, uint32_t capacity,
			       struct bp_queue *queue);

/* Removes a channel, and returns the number of its entry in `channel`. */
int bp_channels_remove(struct bp_region *region, const char *name, uint32_t *channel);

/*
 * Empties every removed channel, in case its remover was killed before it had done so. Never waits:
 * false if the table lock was busy.
 */
bool bp_channels_drain_removed(struct bp_region *region);

struct bp_channel_info {
	char name[BP_NAME_BYTES]; /* untrusted: may contain any bytes */
	uint32_t capacity;
	uint32_t depth;
};

/* Entries from this number on have never been used. */
uint32_t bp_channels_end(const struct bp_region *region);

/*
 * Whether an entry that once held a channel or topic is free for reuse. Removal never clears
 * `capacity`, so a capacity of 0 means that the entry has been overwritten with zeros. Such an
 * entry is not reused, because queued messages may still refer to it, and audits must go on
 * reporting the damage.
 */
static inline bool bp_channel_entry_is_free(const struct bp_channel_entry *entry)
{
	return atomic_load(&entry->state) == BP_CHANNEL_UNUSED && atomic_load(&entry->capacity) > 0;
}

/* If the entry is an open channel, fills in `info` and returns true. Takes no lock. */
bool bp_channels_read(const struct bp_region *region, uint32_t channel,
		      struct bp_channel_info *info);

/* Wakes every sleeper of a channel or topic, after a change such as a removal or a peer's death. */
void bp_wake_all(struct bp_channel_entry *entry);
