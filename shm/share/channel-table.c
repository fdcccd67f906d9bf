#include "shm/share/channel-table.h"

#include <string.h>

#include "shm/region/lock.h"
#include "shm/share/name-index.h"
#include "shm/sync/sleepers.h"

uint32_t bp_channels_end(const struct bp_region *region)
{
	const uint32_t n = atomic_load(&region->header->n_channels);

	return BP_MIN(n, BP_CHANNELS_MAX);
}

bool bp_channels_read(const struct bp_region *region, uint32_t channel,
		      struct bp_channel_info *info)
{
	const struct bp_channel_entry *entry = &region->channels[channel];

	if (atomic_load(&entry->state) != BP_CHANNEL_OPEN)
		return false;

	const uint64_t head = atomic_load(&entry->head), tail = atomic_load(&entry->tail);
	bp_text_load(info->name, entry->name, sizeof(info->name));
	info->capacity = bp_load_relaxed(&entry->capacity);
	info->depth = tail < head ? 0 : (uint32_t)BP_MIN(tail - head, info->capacity);
	return true;
}

static bool has_name(const struct bp_region *region, uint32_t channel, const char *name)
{
	struct bp_channel_info info;

	return bp_channels_read(region, channel, &info) && strcmp(info.name, name) == 0;
}

bool bp_channel_entry_is_named(const struct bp_channel_entry *entry, uint32_t capacity,
			       const char *name)
{
	char its_name[BP_NAME_BYTES];

	bp_text_load(its_name, entry->name, sizeof(its_name));
	return strcmp(its_name, name) == 0 && atomic_load(&entry->state) == BP_CHANNEL_OPEN &&
	       atomic_load(&entry->capacity) == capacity;
}

static int find_entry(const struct bp_region *region, const char *name)
{
	struct bp_name_search search;

	bp_name_search_start(&search, region, BP_INDEXED_CHANNELS, bp_names_hash(name));
	for (int channel; (channel = bp_name_search_next(&search)) >= 0;)
		if (has_name(region, (uint32_t)channel, name))
			return channel;
	if (bp_name_search_was_complete(&search))
		return -ENOENT;

	for (uint32_t channel = 0; channel < bp_channels_end(region); channel++)
		if (has_name(region, channel, name))
			return (int)channel;
	return -ENOENT;
}

int bp_channels_find(struct bp_region *region, const char *name, struct bp_queue *queue)
{
	const int channel = find_entry(region, name);

	if (channel < 0)
		return channel;
	return bp_queue_init(queue, region, (uint32_t)channel)
		       ? 0
		       : bp_region_damage(region, "a channel's capacity");
}

/*
 * Empties a removed channel, and frees its entry if nobody has it open. Returns whether the entry
 * is free.
 */
static bool recycle_locked(struct bp_region *region, uint32_t channel)
{
	struct bp_channel_entry *entry = &region->channels[channel];
	const uint32_t state = atomic_load(&entry->state);
	struct bp_queue queue;

	if (state != BP_CHANNEL_REMOVED)
		return bp_channel_entry_is_free(entry);

	const bool unopened = bp_bits_next(entry->openers, BP_CLIENT_SLOTS, 0) >= BP_CLIENT_SLOTS;
	if (bp_queue_init(&queue, region, channel))
		bp_queue_drain(&queue);
	BP_KILL_POINT("channel.drained");
	if (unopened)
		atomic_store(&entry->state, BP_CHANNEL_UNUSED);
	return unopened;
}

int bp_channels_prepare_locked(struct bp_region *region, const char *name, uint32_t capacity,
			       struct bp_queue *queue)
{
	const uint32_t end = bp_channels_end(region);
	const size_t n_slots = (size_t)1 << bp_log2_up(capacity);
	uint32_t channel = 0;

	while (channel < end && !recycle_locked(region, channel))
		channel++;
	if (channel == BP_CHANNELS_MAX)
		return -ENOSPC;

	struct bp_channel_entry *entry = &region->channels[channel];
	_Atomic uint64_t *ring = bp_channel_ring(region, channel);
	int r = bp_region_populate(region, entry, sizeof(*entry));
	if (r == 0)
		r = bp_region_populate(region, ring, n_slots * sizeof(*ring));
	if (r < 0)
		return r;

	for (size_t i = 0; i < n_slots; i++)
		bp_store_relaxed(&ring[i], 0);
	bp_store_relaxed(&entry->head, 0);
	bp_store_relaxed(&entry->tail, 0);
	bp_store_relaxed(&entry->capacity, capacity);
	bp_store_relaxed(&entry->turn.sender, 0);
	bp_store_relaxed(&entry->max_bytes, 0);
	bp_store_relaxed(&entry->returned, 0);
	bp_store_relaxed(&entry->pending_return, 0);
	bp_store_relaxed(&entry->stamped_ms, 0);
	for (size_t i = 0; i < BP_STAMPS; i++)
		bp_store_relaxed(&entry->stamps[i], 0);
	bp_text_store(entry->name, name, sizeof(entry->name));
	BP_KILL_POINT("channel.described");
	if (channel == end)
		atomic_store(&region->header->n_channels, end + 1);
	BP_KILL_POINT("channel.counted");
	bp_name_index_file_locked(region, BP_INDEXED_CHANNELS, channel, bp_names_hash(name));
	bp_queue_init(queue, region, channel);
	return 0;
}

static int create_locked(struct bp_region *region, const char *name, uint32_t capacity,
			 bp_admit_fn *admit, struct bp_queue *queue)
{
	int r = admit ? admit(region, name) : 0;

	if (r == 0)
		r = bp_channels_prepare_locked(region, name, capacity, queue);
	if (r == 0)
		atomic_store(&queue->entry->state, BP_CHANNEL_OPEN);
	return r;
}

static void mark_open(const struct bp_queue *queue, struct bp_opens *opens)
{
	pthread_mutex_lock(&opens->mutex);
	opens->n[queue->channel]++;
	bp_bits_set(queue->entry->openers, bp_token_slot(queue->region->token));
	pthread_mutex_unlock(&opens->mutex);
}

/*
 * Opens an existing channel without the table lock. It sets this client's bit in `openers`, which
 * keeps the entry from being reused. Then it checks the name again, because the entry may have gone
 * to another channel before the bit was set.
 */
static bool open_existing(struct bp_region *region, struct bp_opens *opens, const char *name,
			  struct bp_queue *queue)
{
	if (bp_channels_find(region, name, queue) < 0)
		return false;
	mark_open(queue, opens);
	BP_KILL_POINT("channel.marked");
	if (has_name(region, queue->channel, name) && bp_queue_init(queue, region, queue->channel))
		return true;
	bp_channels_close(queue, opens);
	return false;
}

int bp_channels_open(struct bp_region *region, struct bp_opens *opens, const char *name,
		     uint32_t capacity, bp_admit_fn *admit, struct bp_queue *queue)
{
	if (open_existing(region, opens, name, queue))
		return 0;

	int r = bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_LONG);
	if (r < 0)
		return r;
	r = bp_channels_find(region, name, queue);
	if (r == -ENOENT)
		r = create_locked(region, name, capacity, admit, queue);
	if (r == 0)
		mark_open(queue, opens);
	BP_KILL_POINT("channel.opened");
	bp_lock_release(&region->header->table_lock);
	return r;
}

void bp_channels_close(const struct bp_queue *queue, struct bp_opens *opens)
{
	pthread_mutex_lock(&opens->mutex);
	if (--opens->n[queue->channel] == 0)
		bp_bits_clear(queue->entry->openers, bp_token_slot(queue->region->token));
	pthread_mutex_unlock(&opens->mutex);
}

void bp_wake_all(struct bp_channel_entry *entry)
{
	bp_sleepers_wake(&entry->sleepers[BP_QUEUE_MESSAGE]);
	bp_sleepers_wake(&entry->sleepers[BP_QUEUE_ROOM]);
	bp_sleepers_wake(&entry->turn.sleepers);
}

int bp_channels_remove(struct bp_region *region, const char *name, uint32_t *channel)
{
	struct bp_queue queue = { 0 };
	int r = bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_LONG);

	if (r < 0)
		return r;
	r = bp_channels_find(region, name, &queue);
	if (r == 0) {
		atomic_store(&queue.entry->state, BP_CHANNEL_REMOVED);
		BP_KILL_POINT("channel.removed");
		bp_wake_all(queue.entry);
		recycle_locked(region, queue.channel);
		*channel = queue.channel;
	}
	bp_lock_release(&region->header->table_lock);
	return r;
}

static bool has_removed(const struct bp_region *region)
{
	for (uint32_t channel = 0; channel < bp_channels_end(region); channel++)
		if (atomic_load(&region->channels[channel].state) == BP_CHANNEL_REMOVED)
			return true;
	return false;
}

bool bp_channels_drain_removed(struct bp_region *region)
{
	struct bp_lock *lock = &region->header->table_lock;

	if (!atomic_load(&lock->word) && !has_removed(region))
		return true;
	if (bp_lock_acquire(region, lock, BP_WAIT_PROBE) < 0)
		return false;
	for (uint32_t channel = 0; channel < bp_channels_end(region); channel++)
		recycle_locked(region, channel);
	bp_lock_release(lock);
	return true;
}
