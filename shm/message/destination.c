#include "shm/message/destination.h"

#include "shm/message/durable.h"
#include "shm/message/envelope.h"
#include "shm/message/returned.h"
#include "shm/message/subscriber.h"
#include "shm/message/topic.h"
#include "shm/region/doorbell.h"
#include "shm/region/lock.h"
#include "shm/share/channel-table.h"
#include "shm/sync/sleepers.h"

/* The entry of an extended channel, or of a topic that is in use; else NULL. */
static struct bp_channel_entry *entry_in_use(const struct bp_region *region,
					     struct bp_message_tables *tables, uint32_t number)
{
	if (number < bp_channels_end(region))
		return bp_channel_is_extended(&region->channels[number]) ? &region->channels[number]
									 : NULL;
	if (number < BP_CHANNELS_MAX || number - BP_CHANNELS_MAX >= bp_topics_end(tables))
		return NULL;

	struct bp_channel_entry *topic = &tables->topics[number - BP_CHANNELS_MAX];
	return atomic_load(&topic->state) != BP_CHANNEL_UNUSED ? topic : NULL;
}

bool bp_destination_init(struct bp_destination *destination, struct bp_region *region,
			 uint32_t number)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	struct bp_channel_entry *entry = tables ? entry_in_use(region, tables, number) : NULL;
	const uint32_t capacity = entry ? atomic_load(&entry->capacity) : 0;

	if (capacity < 1 ||
	    capacity > (number < BP_CHANNELS_MAX ? BP_RING_SLOTS_MAX : BP_TOPIC_SLOTS_MAX))
		return false;
	*destination = (struct bp_destination){
		.region = region,
		.entry = entry,
		.tables = tables,
		.state = &tables->destinations[number],
		.number = number,
		.capacity = capacity,
		.incarnation = atomic_load(&tables->destinations[number].incarnation),
	};
	return true;
}

bool bp_channel_view_init(struct bp_channel_view *channel, struct bp_region *region,
			  uint32_t number)
{
	if (number >= BP_CHANNELS_MAX || !bp_destination_init(&channel->base, region, number))
		return false;
	*channel = bp_as_channel(&channel->base);
	return true;
}

bool bp_topic_view_init(struct bp_topic_view *topic, struct bp_region *region, uint32_t number)
{
	if (number < BP_CHANNELS_MAX || !bp_destination_init(&topic->base, region, number))
		return false;
	*topic = bp_as_topic(&topic->base);
	return true;
}

bool bp_channel_next(struct bp_channel_view *channel, struct bp_region *region, uint32_t number)
{
	for (; number < bp_channels_end(region); number++)
		if (bp_channel_view_init(channel, region, number))
			return true;
	return false;
}

bool bp_topic_next(struct bp_topic_view *topic, struct bp_region *region, uint32_t number)
{
	const struct bp_message_tables *tables = bp_message_tables(region);

	for (number = BP_MAX(number, BP_CHANNELS_MAX);
	     tables && number < BP_CHANNELS_MAX + bp_topics_end(tables); number++)
		if (bp_topic_view_init(topic, region, number))
			return true;
	return false;
}

bool bp_destination_next(struct bp_destination *destination, struct bp_region *region,
			 uint32_t number)
{
	struct bp_channel_view channel;
	struct bp_topic_view topic;

	if (bp_channel_next(&channel, region, number))
		*destination = channel.base;
	else if (bp_topic_next(&topic, region, number))
		*destination = topic.base;
	else
		return false;
	return true;
}

bool bp_topic_find(struct bp_topic_view *topic, struct bp_region *region, const char *name)
{
	bp_topics_foreach(topic, region)
		if (bp_destination_is_named(&topic->base, name))
			return true;
	return false;
}

/*
 * Finds an endpoint of this side; BP_NO_ENDPOINT if it has none.
 *
 * One scan of the bitmap can wrongly find nobody, if an endpoint opens behind the scan while
 * another closes ahead of it. Openings happen one at a time, and each raises `last_endpoint_id`
 * before it sets its bit. So if that id is unchanged across two scans, at most one bit was set
 * during them, and at least one of the scans was not disturbed.
 */
static uint32_t first_member(const struct bp_destination *destination, enum bp_side side,
			     bool or_orphan)
{
	const struct bp_message_tables *tables = destination->tables;
	uint64_t last_id;

	do {
		last_id = atomic_load(&tables->last_endpoint_id);
		for (unsigned n_scans = 0; n_scans < 2; n_scans++) {
			bp_members_foreach(endpoint, destination, side)
				if (or_orphan ||
				    !bp_endpoint_is_orphan(&tables->endpoints[endpoint]))
					return endpoint;
		}
	} while (atomic_load(&tables->last_endpoint_id) != last_id);
	return BP_NO_ENDPOINT;
}

bool bp_side_has_members(const struct bp_destination *destination, enum bp_side side)
{
	return first_member(destination, side, true) != BP_NO_ENDPOINT;
}

bool bp_destination_has_members(const struct bp_destination *destination)
{
	return bp_side_has_members(destination, BP_SENDING_SIDE) ||
	       bp_side_has_members(destination, BP_RECEIVING_SIDE);
}

bool bp_member_find_peer(struct bp_member *member, enum bp_side other)
{
	const uint32_t peer = first_member(&member->destination, other, false);

	if (peer != BP_NO_ENDPOINT)
		bp_store_relaxed(&member->known_peer, peer);
	return peer != BP_NO_ENDPOINT;
}

void bp_destination_wake_all(const struct bp_destination *destination)
{
	bp_wake_all(destination->entry);
	bp_members_foreach(endpoint, destination, BP_SENDING_SIDE)
		bp_sleepers_wake(&destination->tables->endpoints[endpoint].sleepers);
}

void bp_member_leave(struct bp_region *region, uint32_t endpoint)
{
	struct bp_endpoint_entry *entry = &bp_message_tables(region)->endpoints[endpoint];
	const uint32_t role = atomic_load(&entry->role);
	struct bp_destination destination;

	if (bp_destination_init(&destination, region, atomic_load(&entry->destination))) {
		_Atomic uint64_t *members = destination.state->members[bp_role_side(role)];
		struct bp_topic_view topic;
		const bool of_topic = bp_topic_view_init(&topic, region, destination.number);

		if (of_topic && bp_bits_test(members, endpoint) &&
		    !bp_destination_is_removed(&destination) && bp_durable_leave(region, endpoint))
			return;
		if (of_topic && role == BP_ROLE_SUBSCRIBER && bp_bits_test(members, endpoint))
			bp_subscriber_add_totals(&topic, entry);
		bp_bits_clear(members, endpoint);
		BP_KILL_POINT("message.member_left");
		if (of_topic)
			bp_topic_truncate(&topic, 0);
		bp_destination_wake_all(&destination);
	}
	atomic_store(&entry->token, 0);
}

/* Removes a durable subscription; false if a process has it open. */
static bool remove_subscription_locked(struct bp_region *region, uint32_t endpoint)
{
	if (!bp_durable_end_locked(region, endpoint))
		return false;
	bp_member_leave(region, endpoint);
	return true;
}

static bool has_plain_openers(const struct bp_destination *destination)
{
	return bp_bits_next(destination->entry->openers, BP_CLIENT_SLOTS, BP_DAEMON_SLOT + 1) <
	       BP_CLIENT_SLOTS;
}

static bool is_unused(const struct bp_destination *destination)
{
	/* Compare with exactly 1: damage to `temporary` must not remove a lasting channel. */
	return atomic_load(&destination->state->temporary) == 1 &&
	       !bp_destination_has_members(destination) && !has_plain_openers(destination);
}

static bool needs_tidying(const struct bp_destination *destination)
{
	return bp_destination_is_removed(destination) || is_unused(destination);
}

void bp_destination_tidy_locked(const struct bp_destination *destination)
{
	struct bp_channel_entry *entry = destination->entry;

	if (!needs_tidying(destination))
		return;
	BP_KILL_POINT("message.removing");
	atomic_store(&entry->state, BP_CHANNEL_REMOVED);
	BP_KILL_POINT("message.removed");
	bp_members_foreach(endpoint, destination, BP_RECEIVING_SIDE)
		remove_subscription_locked(destination->region, endpoint);

	/*
	 * The entry may be freed only if the destination has no members. Check that after marking
	 * it as removed and before draining its ring. A remaining member may still send after the
	 * drain; it then sees the removal, and drains the ring itself.
	 */
	const bool unopened = !bp_destination_has_members(destination);
	bp_destination_wake_all(destination);
	if (bp_is_topic(destination)) {
		const struct bp_topic_view topic = bp_as_topic(destination);

		bp_topic_truncate(&topic, 0);
		if (unopened)
			atomic_store(&entry->state, BP_CHANNEL_UNUSED);
		return;
	}

	const struct bp_channel_view channel = bp_as_channel(destination);
	bp_queue_drain(&channel.queue);
	bp_returned_drain(&channel);
	BP_KILL_POINT("message.drained");
	if (unopened) {
		bp_envelope_maps_repair(destination->region);
		atomic_store(&entry->max_bytes, 0);
		bp_bits_clear(entry->openers, BP_DAEMON_SLOT);
	}
}

void bp_destinations_tidy_locked(struct bp_region *region)
{
	struct bp_destination destination;

	bp_destinations_foreach(&destination, region)
		bp_destination_tidy_locked(&destination);
}

static bool tidy(struct bp_region *region, uint32_t number, enum bp_patience patience)
{
	struct bp_destination destination;

	if (!bp_destination_init(&destination, region, number) || !needs_tidying(&destination))
		return true;
	if (bp_lock_acquire(region, &region->header->table_lock, patience) < 0)
		return false;
	if (bp_destination_init(&destination, region, number))
		bp_destination_tidy_locked(&destination);
	bp_lock_release(&region->header->table_lock);
	return true;
}

void bp_destination_tidy_soon(struct bp_region *region, uint32_t number)
{
	if (!tidy(region, number, BP_WAIT_BRIEF))
		bp_doorbell_ring(region);
}

bool bp_destinations_tidy(struct bp_region *region)
{
	struct bp_destination destination;

	bp_destinations_foreach(&destination, region)
		if (!tidy(region, destination.number, BP_WAIT_PROBE))
			return false;
	return true;
}

/*
 * Another process may be removing this temporary channel under the table lock right now. So take
 * and release that lock, to wait until it has finished. No later removal can start, because the
 * caller now counts among the channel's openers.
 */
bool bp_channel_confirm_open(const struct bp_queue *queue)
{
	struct bp_lock *lock = &queue->region->header->table_lock;
	struct bp_destination channel;

	if (!bp_destination_init(&channel, queue->region, queue->channel))
		return !bp_queue_removed(queue);
	if (!atomic_load(&channel.state->temporary) ||
	    bp_lock_acquire(queue->region, lock, BP_WAIT_LONG) < 0)
		return true;
	bp_lock_release(lock);
	return !bp_queue_removed(queue);
}

int bp_destinations_admit_channel(struct bp_region *region, const char *name)
{
	const struct bp_message_tables *tables = bp_message_tables(region);
	const uint32_t end = bp_channels_end(region);
	struct bp_topic_view topic;

	bp_destinations_tidy_locked(region);
	if (bp_topic_find(&topic, region, name))
		return -EPROTOTYPE;

	/*
	 * Populate the new channel's state in the extension now. It is first written when an
	 * endpoint opens the channel, and by then the file system may be full.
	 */
	return tables && end < BP_CHANNELS_MAX
		       ? bp_region_populate(region, &tables->destinations[end],
					    sizeof(*tables->destinations))
		       : 0;
}

int bp_topics_remove(struct bp_region *region, const char *name)
{
	struct bp_topic_view topic;
	const int r = bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_LONG);

	if (r < 0)
		return r;

	const bool found = bp_topic_find(&topic, region, name);
	if (found) {
		atomic_store(&topic.base.entry->state, BP_CHANNEL_REMOVED);
		bp_destination_tidy_locked(&topic.base);
	}
	bp_lock_release(&region->header->table_lock);
	return found ? 0 : -ENOENT;
}

int bp_subscriptions_remove(struct bp_region *region, const char *topic_name, const char *name)
{
	struct bp_topic_view topic;
	int r = bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_LONG);

	if (r < 0)
		return r;
	r = bp_topic_find(&topic, region, topic_name) ? bp_durable_find_locked(&topic.base, name)
						      : -ENOENT;
	if (r >= 0) {
		r = remove_subscription_locked(region, (uint32_t)r) ? 0 : -EADDRINUSE;
		bp_destination_tidy_locked(&topic.base);
	}
	bp_lock_release(&region->header->table_lock);
	return r;
}
