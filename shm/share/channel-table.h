/*
 * The table of channels. Creating and removing take the table lock, and each commits with one
 * store, so the lock needs no repair. Opening an existing channel, sending and receiving never take
 * it.
 */
#pragma once

#include "shm/share/queue.h"

/* One process's count of its objects of each channel; the region has only a bit for it. */
struct bp_opens {
	pthread_mutex_t mutex; /* taken after the table lock */
	uint32_t n[BP_CHANNELS_MAX];
};

/* Called under the table lock before a channel is created; an error keeps it from being so. */
typedef int bp_admit_fn(struct bp_region *region, const char *name);

/* Finds or creates a channel, and marks this holder as having it open. `admit` may be NULL. */
int bp_channels_open(struct bp_region *region, struct bp_opens *opens, const char *name,
		     uint32_t capacity, bp_admit_fn *admit, struct bp_queue *queue);
void bp_channels_close(const struct bp_queue *queue, struct bp_opens *opens);

/* Finds an open channel, or gives -ENOENT. Without the lock, it may be removed at any moment. */
int bp_channels_find(struct bp_region *region, const char *name, struct bp_queue *queue);

/*
 * Whether the view's entry is open under this name, with the view's capacity. An entry that the
 * caller does not have open can pass to another channel or topic at any moment, so whoever only
 * looks at one asks this afterwards.
 */
bool bp_channel_entry_is_named(const struct bp_channel_entry *entry, uint32_t capacity,
			       const char *name);

/* Fills a free entry, all but its state: storing that creates the channel. */
int bp_channels_prepare_locked(struct bp_region *region, const char *name, uint32_t capacity,
			       struct bp_queue *queue);

/* Also tells which entry the channel had. */
int bp_channels_remove(struct bp_region *region, const char *name, uint32_t *channel);

/* Empties the channels whose remover was killed; false if the lock was busy. Never waits. */
bool bp_channels_drain_removed(struct bp_region *region);

struct bp_channel_info {
	char name[BP_NAME_BYTES]; /* any bytes */
	uint32_t capacity;
	uint32_t depth;
};

/* Entries from this number on have never been used. */
uint32_t bp_channels_end(const struct bp_region *region);

/*
 * Of a channel's or topic's entry that has been used. It keeps its capacity for good, so one
 * without has been zeroed by damage. That one is never used again: messages still point to it, and
 * an audit must go on finding it.
 */
static inline bool bp_channel_entry_is_free(const struct bp_channel_entry *entry)
{
	return atomic_load(&entry->state) == BP_CHANNEL_UNUSED && atomic_load(&entry->capacity) > 0;
}

/* Whether an entry is an open channel, and which. Takes no lock. */
bool bp_channels_read(const struct bp_region *region, uint32_t channel,
		      struct bp_channel_info *info);

/* After a change that concerns every sleeper, such as a removal or a death. */
void bp_wake_all(struct bp_channel_entry *entry);
