/* What each role of an endpoint does, as a table of operations; see endpoint.h. */
#include "client/endpoint/receive.h"
#include "client/endpoint/replaced.h"
#include "client/endpoint/request.h"
#include "client/endpoint/send.h"
#include "shm/message/depth.h"
#include "shm/message/subscriber.h"
#include "shm/message/take.h"
#include "shm/message/topic.h"

/*
 * Fails a send that nobody could receive: the destination has been removed, the other side has hung
 * up, or the endpoint is stranded.
 */
static bp_always_inline int check_audience(bp_endpoint *endpoint, uint64_t now_ms)
{
	if (bp_destination_is_removed(&endpoint->member.destination))
		return -EPIPE;
	if (bp_endpoint_has_no_peer(endpoint))
		return -ESHUTDOWN;
	return bp_endpoint_is_stranded(endpoint, now_ms) ? -EREMCHG : 0;
}

static int channel_send(bp_endpoint *endpoint, struct bp_outgoing *outgoing)
{
	struct bp_member *member = &endpoint->member;
	const uint64_t now_ms = bp_coarse_ms();

	int r = check_audience(endpoint, now_ms);
	if (r == 0)
		r = bp_enqueue(endpoint, outgoing);
	if (r < 0)
		return r;
	bp_split_sum_add(member, &member->entry->n_messages, 1);
	bp_post_announce_at(&member->channel.queue, 1, now_ms);
	return 0;
}

static int channel_receive(bp_endpoint *endpoint, struct bp_incoming *incoming)
{
	const struct bp_destination *channel = &endpoint->member.destination;

	if (bp_destination_is_removed(channel))
		return -EPIPE;

	const int r = bp_unlikely(incoming->is_more) && endpoint->member.role == BP_ROLE_WORKER
			      ? bp_channel_take_more(&endpoint->member, &incoming->content)
			      : bp_channel_take(&endpoint->member, &incoming->content);
	if (r == 0)
		bp_destination_wake(channel, BP_QUEUE_ROOM, 1);
	return r;
}

static bool channel_is_drained(bp_endpoint *endpoint, uint64_t request)
{
	(void)request;
	return bp_channel_has_ended(&endpoint->member);
}

static void channel_measure(const bp_endpoint *endpoint, uint64_t *depth, uint64_t *n_jobs)
{
	bp_channel_measure(&endpoint->member.channel, depth, n_jobs);
}

bool bp_role_channel_has_room(bp_endpoint *endpoint, uint64_t bytes)
{
	return bp_post_has_room(&endpoint->member.channel.queue, &endpoint->queued, bytes);
}

bool bp_role_channel_has_message(bp_endpoint *endpoint, uint64_t request)
{
	(void)request;
	return bp_channel_has_message(&endpoint->member.channel.queue);
}

/* A reply that has arrived can still be received after the channel has been removed. */
static int caller_receive(bp_endpoint *endpoint, struct bp_incoming *incoming)
{
	const int r = bp_endpoint_take_reply(endpoint, incoming->request, &incoming->content);

	return r == -EAGAIN && bp_destination_is_removed(&endpoint->member.destination) ? -EPIPE
											: r;
}

static bool caller_has_message(bp_endpoint *endpoint, uint64_t request)
{
	return bp_destination_is_removed(&endpoint->member.destination) ||
	       bp_endpoint_has_reply(endpoint, request);
}

static bool lacks_message(bp_endpoint *endpoint, uint64_t request)
{
	return !endpoint->ops->has_message(endpoint, request);
}

static int publisher_send(bp_endpoint *endpoint, struct bp_outgoing *outgoing)
{
	struct bp_member *member = &endpoint->member;
	const uint64_t now_ms = bp_coarse_ms();

	outgoing->content.source = endpoint->origin;

	int r = check_audience(endpoint, now_ms);
	if (r == 0)
		r = bp_topic_publish(member, &outgoing->content, now_ms, &outgoing->effect);
	if (r < 0)
		return r;
	bp_split_sum_add(member, &member->entry->n_messages, 1);
	bp_sleepers_wake(&member->destination.entry->sleepers[BP_QUEUE_MESSAGE]);
	return 0;
}

static bool publisher_has_room(bp_endpoint *endpoint, uint64_t bytes)
{
	return bp_topic_has_room(&endpoint->member.topic, bytes);
}

static void publisher_measure(const bp_endpoint *endpoint, uint64_t *depth, uint64_t *n_jobs)
{
	*depth = bp_topic_depth(&endpoint->member.topic);
	*n_jobs = 0;
}

static int subscriber_receive(bp_endpoint *endpoint, struct bp_incoming *incoming)
{
	if (bp_destination_is_removed(&endpoint->member.destination))
		return -EPIPE;
	if (bp_subscriber_has_unconfirmed(&endpoint->member) && !incoming->is_more)
		bp_subscriber_confirm(&endpoint->member);
	return bp_subscriber_receive(&endpoint->member, &incoming->content, &incoming->effect);
}

/*
 * A durable subscriber confirms its last messages with its next receive, and a publisher may be
 * waiting for that. So such a receive is worth trying, unless it only adds to a batch.
 */
static bool subscriber_has_message(bp_endpoint *endpoint, uint64_t is_more)
{
	return bp_subscriber_has_message(&endpoint->member) ||
	       (!is_more && bp_subscriber_has_unconfirmed(&endpoint->member));
}

static void subscriber_measure(const bp_endpoint *endpoint, uint64_t *depth, uint64_t *n_jobs)
{
	const struct bp_member *member = &endpoint->member;
	const struct bp_subscriber_figures figures =
		bp_subscriber_measure(&member->topic, member->entry);
	const uint64_t cursor = atomic_load(member->cursor);
	const uint64_t n_unconfirmed = cursor > figures.position ? cursor - figures.position : 0;

	*depth = figures.depth - BP_MIN(figures.depth, n_unconfirmed);
	*n_jobs = 0;
}

static const struct bp_role_ops roles[] = {
	[BP_SENDER] = {
		.calls = BP_MAY_SEND | BP_MAY_RESTORE,
		.send = channel_send,
		.has_room = bp_role_channel_has_room,
		.measure = channel_measure,
	},
	[BP_RECEIVER] = {
		.calls = BP_MAY_RECEIVE | BP_MAY_REPLY,
		.receive = channel_receive,
		.has_message = bp_role_channel_has_message,
		.is_drained = channel_is_drained,
		.measure = channel_measure,
		.shares_messages = true,
	},
	[BP_WORKER] = {
		.calls = BP_MAY_RECEIVE | BP_MAY_REPLY | BP_MAY_END_JOBS,
		.receive = channel_receive,
		.has_message = bp_role_channel_has_message,
		.is_drained = channel_is_drained,
		.measure = channel_measure,
		.shares_messages = true,
	},
	[BP_CALLER] = {
		.calls = BP_MAY_REQUEST | BP_MAY_RECEIVE,
		.send = channel_send,
		.has_room = bp_role_channel_has_room,
		.receive = caller_receive,
		.has_message = caller_has_message,
		.is_drained = lacks_message,
		.measure = channel_measure,
		.sleeps_apart = true,
	},
	[BP_PUBLISHER] = {
		.calls = BP_MAY_SEND,
		.send = publisher_send,
		.has_room = publisher_has_room,
		.measure = publisher_measure,
		.of_topic = true,
	},
	[BP_SUBSCRIBER] = {
		.calls = BP_MAY_RECEIVE,
		.receive = subscriber_receive,
		.has_message = subscriber_has_message,
		.is_drained = lacks_message,
		.measure = subscriber_measure,
		.of_topic = true,
	},
};

const struct bp_role_ops *bp_role_ops(enum bp_role role)
{
	return &roles[role];
}
