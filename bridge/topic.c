/*
 * A topic as a NATS subject, at most once. Two rules prevent loops and copies: what came from the
 * server is never sent to it, and what a pool sent is never published in that pool again.
 */
#include "bridge/topic.h"

#include <inttypes.h>
#include <string.h>

#define POOL_KEY "Bufpool-Pool"

/* What waits in this process while the pool has no room. Beyond it, libnats drops messages. */
#define PENDING_MESSAGES_MAX 65536
#define PENDING_BYTES_MAX (64 << 20)

/* Accounts for the drops that came too soon after another to get a line of their own. */
static void log_unsent(struct bridge_route *route)
{
	bridge_route_log(route, "dropped %" PRIu64 " messages so far that could not be sent",
			 route->n_unsent);
	route->n_unsent_logged = route->n_unsent;
}

static void publish(struct bridge_route *route, const struct bp_msg *msg)
{
	natsConnection *connection = route->session->server->connection;
	natsMsg *out;

	natsStatus status = bridge_route_export(route, msg, &out);
	if (status == NATS_OK)
		status = natsMsgHeader_Set(out, POOL_KEY, route->session->pool_id);
	if (status == NATS_OK)
		status = natsConnection_PublishMsg(connection, out);
	natsMsg_Destroy(out);

	if (status == NATS_OK)
		return;
	route->n_unsent++;
	if (!bridge_log_is_due(&route->message_limit))
		return;
	route->n_unsent_logged++;
	if (msg->n_parts > 0)
		bridge_route_log(route, "dropped a message: " BRIDGE_PARTS_REASON);
	else if (status == NATS_MAX_PAYLOAD)
		bridge_route_log(
			route,
			"dropped a message of %zu bytes: with its headers, it is above the "
			"server's max_payload of %" PRId64,
			msg->buf.size, natsConnection_GetMaxPayload(connection));
	else
		bridge_route_log(route, "dropped a message: %s", BRIDGE_CAUSE(status));
}

/* The subscriber is lossless, so publishers wait while the server is away. */
int bridge_send_topic(struct bridge_route *route)
{
	int r = 0;

	while ((r == 0 || r == -ETIMEDOUT) && !route->session->stopping) {
		struct bp_msg msg;

		if (route->n_unsent > route->n_unsent_logged &&
		    bridge_log_is_due(&route->message_limit))
			log_unsent(route);
		r = bp_endpoint_recv(route->endpoint, &msg, sizeof(msg),
				     route->n_unsent > route->n_unsent_logged ? BRIDGE_SLICE_MS
									      : -1);
		if (r < 0)
			continue;
		if (msg.origin != BRIDGE_ORIGIN && bridge_route_await_server(route))
			publish(route, &msg);
		bp_release(route->session->pool, msg.buf.handle);
	}
	if (route->n_unsent > route->n_unsent_logged)
		log_unsent(route);
	return r < 0 && r != -ETIMEDOUT ? r : -EINTR;
}

static bool is_from_this_pool(const struct bridge_route *route, natsMsg *in)
{
	const char *pool_id = NULL;

	return natsMsgHeader_Get(in, POOL_KEY, &pool_id) == NATS_OK &&
	       strcmp(pool_id, route->session->pool_id) == 0;
}

/* -ETIMEDOUT if the pool has no room for now. */
static int try_to_deliver(struct bridge_route *route, natsMsg *in)
{
	struct bp_msg msg;
	bool header_fits;

	const int r = bridge_route_import(route, in, -1, &msg, &header_fits);
	if (r == -E2BIG || r == -EDQUOT || (r == 0 && !header_fits)) {
		if (bridge_log_is_due(&route->message_limit))
			bridge_route_log(route, "dropped a message of %d bytes: %s",
					 natsMsg_GetDataLength(in),
					 r < 0 ? bp_strerror(r) : "its header is above 64 bytes");
		return r < 0 ? 0 : bp_release(route->session->pool, msg.buf.handle);
	}
	return r < 0 ? r : bridge_route_send(route, &msg, -1);
}

static int deliver(struct bridge_route *route, natsMsg *in)
{
	int r;

	do
		r = try_to_deliver(route, in);
	while (r == -ETIMEDOUT && !route->session->stopping);
	return r;
}

static void log_overflow(struct bridge_route *route, natsSubscription *subscription)
{
	int64_t n_dropped = 0;

	if (bridge_log_is_due(&route->room_limit) &&
	    natsSubscription_GetDropped(subscription, &n_dropped) == NATS_OK)
		bridge_route_log(route,
				 "dropped %" PRId64 " messages so far: the pool or a lossless "
				 "subscriber does not keep up",
				 n_dropped);
}

static int relay(struct bridge_route *route, natsSubscription *subscription)
{
	int r = 0;

	while (r == 0 && !route->session->stopping) {
		natsMsg *in = NULL;
		const natsStatus status =
			natsSubscription_NextMsg(&in, subscription, BRIDGE_SLICE_MS);

		if (status == NATS_OK && !is_from_this_pool(route, in))
			r = deliver(route, in);
		else if (status == NATS_SLOW_CONSUMER)
			log_overflow(route, subscription);
		else if (status == NATS_TIMEOUT) /* to learn of a removal before messages come */
			r = bp_endpoint_depth(route->endpoint, &(uint64_t){ 0 }, NULL);
		else if (status != NATS_OK)
			r = bridge_route_trouble(route, "receive", status);
		natsMsg_Destroy(in);
	}
	return r < 0 ? r : -EINTR;
}

int bridge_recv_topic(struct bridge_route *route)
{
	natsSubscription *subscription = NULL;

	if (!bridge_route_await_server(route))
		return -EINTR;

	natsConnection *connection = route->session->server->connection;
	natsStatus status = natsConnection_SubscribeSync(&subscription, connection, route->subject);
	if (status == NATS_OK)
		status = natsSubscription_SetPendingLimits(subscription, PENDING_MESSAGES_MAX,
							   PENDING_BYTES_MAX);
	if (status == NATS_OK)
		status = natsConnection_FlushTimeout(connection, 4 * BRIDGE_SLICE_MS);
	if (status == NATS_OK)
		bridge_route_log(route, "receiving from %s", route->subject);

	const int r = status == NATS_OK ? relay(route, subscription)
					: bridge_route_trouble(route, "subscribe", status);
	natsSubscription_Destroy(subscription);
	return r;
}
