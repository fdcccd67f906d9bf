#include "shm/message/open.h"

#include <string.h>

#include "shm/message/durable.h"
#include "shm/message/subscriber.h"
#include "shm/message/topic.h"
#include "shm/message/wake.h"
#include "shm/region/lock.h"
#include "shm/region/memory-table.h"
#include "shm/share/channel-table.h"

/*
 * Endpoint entries that are populated in advance, so that they can be opened on a full file system.
 */
#define SPARE_ENDPOINTS 128U

/* Resets a destination's state in the extension. The destination must have no members. */
static int reset_state(struct bp_region *region, uint32_t number, struct bp_channel_entry *entry,
		       bool temporary)
{
	struct bp_destination_entry *state = &bp_message_tables(region)->destinations[number];
	const int r = bp_region_populate(region, state, sizeof(*state));

	if (r < 0)
		return r;
	atomic_fetch_add(&state->incarnation, 1);
	bp_store_relaxed(&state->temporary, temporary);
	bp_store_relaxed(&state->history, 0);
	bp_store_relaxed(&state->max_deliveries, 0);
	bp_store_relaxed(&state->first_position, atomic_load(&entry->tail));
	bp_store_relaxed(&state->n_returned, 0);
	bp_store_relaxed(&state->n_dropped, 0);
	bp_store_relaxed(&state->n_received, 0);
	bp_store_relaxed(&state->retry_position, 0);
	bp_store_relaxed(&state->next_hint, 0);
	for (unsigned i = 0; i < BP_RETURN_HINTS; i++)
		bp_store_relaxed(&state->hints[i], 0);
	for (unsigned side = 0; side < 2; side++) {
		bp_store_relaxed(&state->was_open[side], 0);
		for (size_t i = 0; i < BP_ARRAY_SIZE(state->members[side]); i++)
			bp_store_relaxed(&state->members[side][i], 0);
	}
	bp_store_relaxed(&state->pending_overflow, 0);
	atomic_store(&entry->returned, 0);
	atomic_store(&entry->pending_return, 0);
	atomic_store(&entry->max_bytes, 0);
	atomic_store(&entry->turn.sender, 0);
	return 0;
}

static int extend(struct bp_destination *channel, const struct bp_queue *queue, bool temporary)
{
	if (!bp_channel_is_extended(queue->entry)) {
		const int r = reset_state(queue->region, queue->channel, queue->entry, temporary);

		if (r < 0)
			return r;
		bp_bits_set(queue->entry->openers, BP_DAEMON_SLOT);
		BP_KILL_POINT("message.extended");
	}
	return bp_destination_init(channel, queue->region, queue->channel)
		       ? 0
		       : bp_region_damage(queue->region, "a channel's capacity");
}

/*
 * Creates a channel in the state REMOVED, as create_topic() does a topic. Only commit() opens it,
 * so if the creator dies before that, tidying frees the entry.
 */
static int create_channel(struct bp_destination *channel, struct bp_region *region,
			  const struct bp_open_request *request)
{
	struct bp_queue queue;
	const int r = bp_channels_prepare_locked(region, request->name, request->capacity, &queue);

	if (r < 0)
		return r;
	atomic_store(&queue.entry->state, BP_CHANNEL_REMOVED);
	return extend(channel, &queue, request->temporary);
}

static int create_topic(struct bp_destination *topic, struct bp_region *region,
			const struct bp_open_request *request)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	const uint32_t end = bp_topics_end(tables);
	uint32_t number = 0;

	while (number < end && !bp_channel_entry_is_free(&tables->topics[number]))
		number++;
	if (number == BP_TOPICS_MAX)
		return -ENOSPC;

	struct bp_channel_entry *entry = &tables->topics[number];
	int r = bp_region_populate(region, entry, sizeof(*entry));
	if (r == 0)
		r = bp_topic_clear_ring(region, number, request->capacity);
	if (r == 0)
		r = reset_state(region, BP_CHANNELS_MAX + number, entry, request->temporary);
	if (r < 0)
		return r;

	atomic_store(&entry->capacity, request->capacity);
	atomic_store(&entry->max_bytes, bp_region_budget(region) / BP_TOPIC_SHARE_OF_BUDGET);
	bp_text_store(entry->name, request->name, sizeof(entry->name));
	if (number == end)
		atomic_store(&tables->n_topics, end + 1);
	atomic_store(&entry->state, BP_CHANNEL_REMOVED);
	BP_KILL_POINT("message.topic_described");
	return bp_destination_init(topic, region, BP_CHANNELS_MAX + number)
		       ? 0
		       : bp_region_damage(region, "a topic's entry");
}

static void commit(const struct bp_destination *destination)
{
	atomic_store(&destination->entry->state, BP_CHANNEL_OPEN);
}

static bool wants_topic(const struct bp_open_request *request)
{
	return request->role == BP_ROLE_PUBLISHER || request->role == BP_ROLE_SUBSCRIBER;
}

/*
 * Returns 0 if the destination exists, 1 if it has been created and awaits commit(), or an error.
 */
static int find_or_create(struct bp_destination *destination, struct bp_region *region,
			  const struct bp_open_request *request)
{
	struct bp_queue queue;
	const int found = bp_channels_find(region, request->name, &queue);
	struct bp_topic_view topic;
	const bool is_topic = bp_topic_find(&topic, region, request->name);

	if (found < 0 && found != -ENOENT)
		return found;

	/*
	 * If the name exists as the kind that the caller wants, open that one. A channel and a
	 * topic can have the same name, because a client without the extension cannot see topics
	 * when it creates a channel.
	 */
	if (wants_topic(request) ? is_topic : found == 0) {
		if (!request->may_exist)
			return -EEXIST;
		if (!wants_topic(request))
			return extend(destination, &queue, false);
		*destination = topic.base;
		return 0;
	}
	if (is_topic || found == 0)
		return -EPROTOTYPE;
	if (!request->may_create)
		return -ENOENT;

	const int r = wants_topic(request) ? create_topic(destination, region, request)
					   : create_channel(destination, region, request);
	return r < 0 ? r : 1;
}

static void reserve_endpoints(const struct bp_region *region)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	const uint32_t end = bp_endpoints_end(tables);
	const uint32_t n = BP_MIN(SPARE_ENDPOINTS, BP_ENDPOINTS_MAX - end);

	(void)bp_region_populate(region, &tables->endpoints[end], n * sizeof(*tables->endpoints));
}

void bp_members_reserve(const struct bp_region *region)
{
	struct bp_message_tables *tables = bp_message_tables(region);

	reserve_endpoints(region);
	(void)bp_region_populate(region, tables->destinations,
				 bp_channels_end(region) * sizeof(*tables->destinations));
}

static int find_free_endpoint(const struct bp_region *region)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	const uint32_t end = bp_endpoints_end(tables);

	/*
	 * Scan with relaxed loads, because sequentially consistent loads are slow under
	 * ThreadSanitizer. If an entry looks free, confirm that with a sequentially consistent
	 * load. Skip an entry whose last worker the daemon may still be taking a job from
	 * (timer.h).
	 */
	for (uint32_t number = 0; number < end; number++)
		if (!bp_load_relaxed(&tables->endpoints[number].token) &&
		    !atomic_load(&tables->endpoints[number].token) &&
		    !atomic_load(&tables->endpoints[number].has_overdue))
			return (int)number;
	if (end == BP_ENDPOINTS_MAX)
		return -ENOSPC;

	const int r =
		bp_region_populate(region, &tables->endpoints[end], sizeof(*tables->endpoints));
	if (r < 0)
		return r;
	atomic_store(&tables->n_endpoints, end + 1);
	reserve_endpoints(region);
	return (int)end;
}

static int ensure_dead_letter(struct bp_destination *found, const struct bp_destination *origin,
			      const char *name)
{
	const struct bp_open_request request = { .name = name,
						 .role = BP_ROLE_SENDER,
						 .may_create = true,
						 .may_exist = true,
						 .capacity = origin->capacity };
	const int r = find_or_create(found, origin->region, &request);

	if (r > 0)
		commit(found);
	return BP_MIN(r, 0);
}

static int apply_settings(const struct bp_destination *destination,
			  const struct bp_open_request *request)
{
	struct bp_destination_entry *state = destination->state;
	struct bp_destination dead_letter;

	if (request->history > destination->capacity)
		return -EINVAL;
	if (atomic_load(&state->counted_incarnation) != destination->incarnation) {
		bp_store_relaxed(&state->n_expired, 0);
		bp_store_relaxed(&state->n_abandoned, 0);
		atomic_store(&state->counted_incarnation, destination->incarnation);
	}
	if (request->dead_letter) {
		char present[BP_NAME_BYTES];
		const int r = ensure_dead_letter(&dead_letter, destination, request->dead_letter);

		if (r < 0)
			return r;
		bp_text_load(present, state->dead_letter, sizeof(present));
		if (strcmp(present, request->dead_letter) != 0) {
			atomic_store(&state->max_deliveries, 0);
			bp_text_store(state->dead_letter, request->dead_letter, BP_NAME_BYTES);
		}
		atomic_store(&state->max_deliveries, request->max_deliveries);
	}
	if (request->history)
		atomic_store(&state->history, request->history);
	if (request->max_bytes) {
		atomic_store(&destination->entry->max_bytes,
			     request->max_bytes == UINT64_MAX ? 0 : request->max_bytes);
		bp_destination_wake(destination, BP_QUEUE_ROOM, 1);
	}
	return 0;
}

/*
 * Call it when an endpoint joins a destination that has no members. It clears `was_open`, so that
 * the new endpoint gets no hang-up from peers that left before it came.
 *
 * The senders' flag stays set in two cases, in which the endpoint continues earlier work and should
 * get the hang-up. One is that their messages are still waiting. The other is that the request has
 * no `may_create`, as when a worker replaces a dead one.
 */
static void forget_past_peers(const struct bp_member *member, const struct bp_open_request *request)
{
	const struct bp_destination *destination = &member->destination;
	const struct bp_channel_entry *entry = destination->entry;
	const bool has_messages =
		bp_is_topic(destination)
			? request->replay &&
				  bp_topic_tail(&member->topic) != atomic_load(&entry->head)
			: bp_queue_ready(&member->channel.queue, BP_QUEUE_MESSAGE) ||
				  atomic_load(&entry->returned);

	atomic_store(&destination->state->was_open[BP_RECEIVING_SIDE], 0);
	if (!has_messages && request->may_create)
		atomic_store(&destination->state->was_open[BP_SENDING_SIDE], 0);
}

/* Fills in the process's own view of the endpoint with this number and id. */
static void init_member(struct bp_member *member, const struct bp_open_request *request,
			uint32_t number, uint64_t id)
{
	member->number = number;
	member->entry = &member->destination.tables->endpoints[number];
	member->role = request->role;
	member->deadline_ms = request->deadline_ms;
	member->skips_abandoned = request->skips_abandoned;
	member->cursor = request->durable ? &member->private_cursor : &member->entry->cursor;
	/*
	 * Start each endpoint at a different value, a hash of its id, so that two endpoints seldom
	 * try the same envelope or use the same serial number.
	 */
	member->envelope_cursor = member->serial = (uint32_t)id * 2654435761U >> 8;
}

static void store_overflow(const struct bp_member *member, const struct bp_open_request *request)
{
	bp_store_relaxed(&member->entry->overflow, request->overflow);
	bp_store_relaxed(&member->entry->backlog,
			 BP_MIN(request->backlog, member->destination.capacity));
}

static uint32_t n_members(const struct bp_destination *destination)
{
	uint32_t n = 0;

	for (unsigned side = 0; side < 2; side++)
		bp_members_foreach(endpoint, destination, side)
			n++;
	return n;
}

/* Takes up the durable subscription that endpoint `number` holds. */
static int resume(struct bp_member *member, const struct bp_open_request *request, uint32_t number)
{
	const struct bp_destination *topic = &member->destination;
	struct bp_subscription *subscription = bp_durable_at(topic->region, number);

	if (!subscription || !bp_durable_resume_locked(topic->region, number))
		return -EADDRINUSE;
	init_member(member, request, number, atomic_load(&subscription->id));
	store_overflow(member, request);
	atomic_store(&subscription->away_ms, request->away_ms);
	atomic_store(&member->private_cursor, atomic_load(&member->entry->cursor));

	/* As in forget_past_peers(): publishers that have left nothing to read cause no hang-up. */
	if (request->may_create && n_members(topic) == 1 && !bp_subscriber_has_message(member))
		atomic_store(&topic->state->was_open[BP_SENDING_SIDE], 0);
	bp_destination_wake(topic, BP_QUEUE_ROOM, 1);
	return 0;
}

static int join(struct bp_member *member, const struct bp_open_request *request, uint32_t number)
{
	const struct bp_destination *destination = &member->destination;
	struct bp_endpoint_entry *entry = &destination->tables->endpoints[number];
	const uint64_t id = atomic_fetch_add(&destination->tables->last_endpoint_id, 1) + 1;
	const enum bp_side side = bp_role_side(request->role);

	const int r = request->durable
			      ? bp_durable_create_locked(destination->region, number, id,
							 request->durable, request->away_ms)
			      : 0;
	if (r < 0)
		return r;
	init_member(member, request, number, id);
	if (!bp_destination_has_members(destination))
		forget_past_peers(member, request);
	bp_store_relaxed(&entry->destination, destination->number);
	bp_store_relaxed(&entry->role, request->role);
	store_overflow(member, request);
	bp_store_relaxed(&entry->id, id);
	bp_store_relaxed(&entry->deadline_ms, request->deadline_ms);
	bp_store_relaxed(&entry->has_batch, 0);
	bp_store_relaxed(&entry->is_durable, request->durable != NULL);
	entry->n_messages = entry->n_ended = (struct bp_split_sum){ 0 };
	if (request->role == BP_ROLE_SUBSCRIBER)
		bp_subscriber_set_cursor(member, request->replay);
	atomic_store(&entry->token, destination->region->token);
	BP_KILL_POINT("message.endpoint_taken");

	bp_bits_set(destination->state->members[side], member->number);
	BP_KILL_POINT("message.member_joined");
	atomic_store(&destination->state->was_open[side], 1);
	if (request->role == BP_ROLE_SUBSCRIBER) {
		/*
		 * Set the cursor again: until the member bit was set, others may have truncated the
		 * topic past it.
		 */
		bp_subscriber_set_cursor(member, request->replay);
		bp_destination_wake(destination, BP_QUEUE_ROOM, 1);
	}
	return 0;
}

static int open_locked(struct bp_member *member, struct bp_region *region,
		       const struct bp_open_request *request)
{
	bp_destinations_tidy_locked(region);

	const int number = find_free_endpoint(region);
	const int created =
		number < 0 ? number : find_or_create(&member->destination, region, request);
	if (created < 0)
		return created;

	const int r = apply_settings(&member->destination, request);
	if (r < 0) {
		bp_destination_tidy_locked(&member->destination);
		return r;
	}
	if (created)
		commit(&member->destination);
	if (wants_topic(request))
		member->topic = bp_as_topic(&member->destination);
	else
		member->channel = bp_as_channel(&member->destination);

	const int found = request->durable
				  ? bp_durable_find_locked(&member->destination, request->durable)
				  : -ENOENT;
	return found >= 0 ? resume(member, request, (uint32_t)found)
			  : join(member, request, (uint32_t)number);
}

int bp_member_open(struct bp_member *member, struct bp_region *region,
		   const struct bp_open_request *request)
{
	int r = bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_LONG);

	if (r < 0)
		return r;
	r = open_locked(member, region, request);
	bp_lock_release(&region->header->table_lock);
	return r;
}

bool bp_dead_letter_find(const struct bp_channel_view *channel, struct bp_channel_view *found)
{
	struct bp_region *region = channel->queue.region;
	char name[BP_NAME_BYTES];
	struct bp_queue queue;

	bp_text_load(name, channel->base.state->dead_letter, sizeof(name));
	if (bp_channels_find(region, name, &queue) == 0) {
		BP_KILL_POINT("message.dead_letter_named");

		/*
		 * Without the table lock, the entry may go to another channel at any moment. So
		 * read its incarnation before and after checking its name, and accept it only if
		 * that has not changed.
		 */
		struct bp_destination before;
		if (bp_destination_init(&before, region, queue.channel) &&
		    bp_destination_is_named(&before, name) &&
		    bp_channel_view_init(found, region, queue.channel) &&
		    found->base.incarnation == before.incarnation)
			return true;
	}
	if (bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_PROBE) < 0)
		return false;

	bp_text_load(name, channel->base.state->dead_letter, sizeof(name));
	const bool made = atomic_load(&channel->base.state->max_deliveries) && name[0] &&
			  ensure_dead_letter(&found->base, &channel->base, name) == 0;
	if (made)
		*found = bp_as_channel(&found->base);
	bp_lock_release(&region->header->table_lock);
	return made;
}
