/* Opening, closing and removing channels. */
#include "client/channel/channel.h"

#include "client/core/arguments.h"
#include "shm/message/envelope.h"
#include "shm/share/channel-table.h"

static_assert(BP_NAME_MAX + 1 == BP_NAME_BYTES, "the header states the limit");
static_assert(BP_CHANNEL_CAPACITY_MAX == BP_RING_SLOTS_MAX, "the header states the limit");
static_assert((int)BP_CHANNEL_MESSAGE == (int)BP_QUEUE_MESSAGE &&
		      (int)BP_CHANNEL_ROOM == (int)BP_QUEUE_ROOM,
	      "one is used as the other");

static void close_attachment(struct bp_attachment *attachment)
{
	bp_channel_close(BP_CONTAINER_OF(attachment, bp_channel, attachment));
}

static void after_fork(struct bp_attachment *attachment)
{
	bp_channel *channel = BP_CONTAINER_OF(attachment, bp_channel, attachment);

	for (size_t i = 0; i < BP_ARRAY_SIZE(channel->pollers); i++)
		bp_poller_forked(channel->pollers[i]);
}

int bp_channel_open(bp_pool *pool, const char *name, unsigned capacity, bp_channel **channelp)
{
	int r = bp_pool_check_name(pool, name);

	if (r < 0)
		return r;
	if (!channelp || capacity == 0 || capacity > BP_CHANNEL_CAPACITY_MAX)
		return -EINVAL;

	bp_channel *channel = calloc(1, sizeof(*channel));
	if (!channel)
		return -ENOMEM;

	while ((r = bp_channels_open(&pool->region, &pool->opens, name, capacity,
				     bp_destinations_admit_channel, &channel->queue)) == 0 &&
	       !bp_channel_confirm_open(&channel->queue))
		bp_channels_close(&channel->queue, &pool->opens);
	if (r < 0) {
		free(channel);
		return r;
	}

	channel->pool = pool;
	bp_meter_init(&channel->meter);
	channel->attachment =
		(struct bp_attachment){ .close = close_attachment, .forked = after_fork };
	bp_pool_attach(pool, &channel->attachment);
	*channelp = channel;
	return 0;
}

void bp_channel_close(bp_channel *channel)
{
	if (!channel)
		return;

	bp_pool *pool = channel->pool;
	bp_pool_detach(pool, &channel->attachment);
	for (size_t i = 0; i < BP_ARRAY_SIZE(channel->pollers); i++)
		bp_poller_free(channel->pollers[i]);

	if (!pool->inherited) {
		bp_channels_close(&channel->queue, &pool->opens);
		bp_destination_tidy_soon(&pool->region, channel->queue.channel);
	}
	bp_meter_fini(&channel->meter);
	free(channel);
}

int bp_channel_remove(bp_pool *pool, const char *name)
{
	uint32_t number = 0;

	int r = bp_pool_check_name(pool, name);
	if (r == 0)
		r = bp_channels_remove(&pool->region, name, &number);
	if (r < 0)
		return r;
	bp_destination_tidy_soon(&pool->region, number);
	bp_envelope_maps_repair(&pool->region);
	return 0;
}

int bp_channel_fd(bp_channel *channel, enum bp_channel_event event, int *fd)
{
	if (!channel || !fd || (event != BP_CHANNEL_MESSAGE && event != BP_CHANNEL_ROOM))
		return -EINVAL;

	int r = bp_pool_check(channel->pool);
	if (r < 0)
		return r;

	bp_fork_block();
	struct bp_poller *poller = channel->pollers[event];
	if (!poller)
		r = bp_poller_new(channel, (enum bp_queue_event)event, &poller);
	if (r == 0) {
		channel->pollers[event] = poller;
		*fd = bp_poller_fd(poller);
	}
	bp_fork_unblock();
	return r;
}
