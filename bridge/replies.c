/*
 * The caller's side of requests that cross. A reply's subject names the pool and the request, so
 * the bridge keeps nothing about a request, and its successor can take the reply.
 */
#include <inttypes.h>
#include <string.h>

#include "bridge/channel.h"
#include "bridge/incoming.h"

#define ROOM_WAIT_MS 1000

static const char *fail(struct bridge_route *route, uint64_t request, int error)
{
	const struct bp_msg reply = { .request = request, .error = (uint32_t)-error };

	bridge_route_drop(route, BRIDGE_DROP_REFUSED, 1, "a reply: %s", bridge_refusal_text(error));
	bp_reply(route->endpoint, &reply, sizeof(reply));
	return BRIDGE_ANSWER_DONE;
}

static const char *take_piece(struct bridge_route *route, struct bridge_arrivals *arrivals,
			      uint64_t request, natsMsg *in)
{
	const char *error_text = bridge_wire_get(in, BRIDGE_ERROR_KEY);
	bp_pool *pool = route->session->pool;
	struct bridge_id id;
	uint64_t error = 0;

	if (!bridge_id_parse(&id, bridge_wire_get(in, BRIDGE_ID_KEY)) ||
	    (error_text && (!bridge_wire_numbers(error_text, &error, 1) || error > BP_ERROR_MAX)))
		return fail(route, request, -EBADMSG);

	struct bridge_incoming *reply = bridge_arrivals_find(arrivals, id.source);
	if (!reply)
		return BRIDGE_ANSWER_AGAIN;

	const bool is_late = bp_request_check(pool, request, NULL) == -ESTALE;
	if (is_late || bridge_is_first_piece(in))
		bridge_incoming_release(reply, pool);
	if (is_late)
		return BRIDGE_ANSWER_DONE;

	int r = bridge_incoming_take_piece(reply, route, in, ROOM_WAIT_MS);
	if (r == 0 && error)
		reply->msg.error = (uint32_t)error;
	if (r == 0 && !bridge_incoming_is_complete(reply))
		return BRIDGE_ANSWER_MORE;
	if (r == 0) {
		reply->msg.request = request;
		r = reply->header_was_cut
			    ? -EBADMSG
			    : bp_reply(route->endpoint, &reply->msg, sizeof(reply->msg));
	}
	if (r == 0) {
		bridge_incoming_forget(reply);
		route->counters->n_replies++;
		return BRIDGE_ANSWER_DONE;
	}
	bridge_incoming_release(reply, pool);
	return bridge_is_refusal(r) || r == -EBADMSG ? fail(route, request, r)
						     : BRIDGE_ANSWER_AGAIN;
}

static void answer(struct bridge_route *route, struct bridge_arrivals *arrivals, natsMsg *in)
{
	const uint64_t request = bridge_wire_subject_number(in, 16);
	const char *word = BRIDGE_ANSWER_MORE;

	if (bridge_wire_get(in, BRIDGE_PIECE_KEY))
		word = take_piece(route, arrivals, request, in);
	else if (bp_request_check(route->session->pool, request, NULL) < 0)
		word = BRIDGE_ANSWER_DONE;
	if (natsMsg_GetReply(in))
		natsConnection_PublishString(route->server->connection, natsMsg_GetReply(in), word);
}

int bridge_recv_replies(struct bridge_route *route)
{
	struct bridge_arrivals arrivals = { 0 };
	natsSubscription *subscription = NULL;
	char subject[BRIDGE_SUBJECT_BYTES];

	if (!bridge_route_await_server(route))
		return -EINTR;
	bridge_route_subject(route, subject, BRIDGE_REPLIES, ".%016" PRIx64 ".*",
			     route->session->region_id);

	natsStatus status =
		natsConnection_SubscribeSync(&subscription, route->server->connection, subject);
	/* What libnats drops for a slow consumer is sent again. */
	while ((status == NATS_OK || status == NATS_TIMEOUT || status == NATS_SLOW_CONSUMER) &&
	       !bridge_route_is_ending(route)) {
		natsMsg *in = NULL;

		status = natsSubscription_NextMsg(&in, subscription, BRIDGE_SLICE_MS);
		if (status == NATS_OK)
			answer(route, &arrivals, in);
		natsMsg_Destroy(in);
		bridge_arrivals_expire(&arrivals, route->session->pool, false);
	}
	bridge_arrivals_expire(&arrivals, route->session->pool, true);
	natsSubscription_Destroy(subscription);
	return bridge_route_is_ending(route) ? -EINTR
					     : bridge_route_trouble(route, "take replies", status);
}
