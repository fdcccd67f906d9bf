#include "bridge/exchange.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define WINDOW_MIN 2U
/* An answer that takes so much longer than the quickest one has queued on the link. */
#define QUEUED_NS (200 * BP_NS_PER_MS)
#define PATIENCE_NS (4 * BP_NS_PER_S)

natsStatus bridge_exchange_init(struct bridge_exchange *exchange, struct bridge_route *route)
{
	*exchange = (struct bridge_exchange){
		.route = route,
		.window = WINDOW_MIN,
		.quickest_ns = UINT64_MAX,
		.previous_asked_ns = bp_now_ns(),
	};
	return bridge_server_open_inbox(route->server, &exchange->inbox, &exchange->subscription);
}

void bridge_exchange_fini(struct bridge_exchange *exchange)
{
	for (size_t i = 0; i < BRIDGE_WINDOW_MAX; i++)
		natsMsg_Destroy(exchange->answers[i]);
	natsSubscription_Destroy(exchange->subscription);
	natsInbox_Destroy(exchange->inbox);
}

const char *bridge_exchange_ask(struct bridge_exchange *exchange,
				char reply[static BRIDGE_INBOX_BYTES])
{
	(void)snprintf(reply, BRIDGE_INBOX_BYTES, "%s.%" PRIu64, exchange->inbox,
		       exchange->n_asked);
	exchange->asked_ns[exchange->n_asked++ % BRIDGE_WINDOW_MAX] = bp_now_ns();
	return reply;
}

/* The servers of a cluster answer in any order. */
static natsStatus receive(struct bridge_exchange *exchange)
{
	natsMsg *in = NULL;
	const natsStatus status =
		natsSubscription_NextMsg(&in, exchange->subscription, BRIDGE_SLICE_MS);

	if (status != NATS_OK)
		return status;

	const uint64_t number = bridge_wire_subject_number(in, 10);
	natsMsg **slot = &exchange->answers[number % BRIDGE_WINDOW_MAX];
	if (number >= exchange->n_answered && number < exchange->n_asked && !*slot)
		*slot = in;
	else
		natsMsg_Destroy(in);
	return NATS_OK;
}

static void adjust_window(struct bridge_exchange *exchange, uint64_t asked_ns)
{
	const uint64_t now_ns = bp_now_ns(), took_ns = now_ns - asked_ns;

	exchange->longest_gap_ns =
		BP_MAX(exchange->longest_gap_ns, now_ns - exchange->previous_asked_ns);
	exchange->previous_asked_ns = asked_ns;
	exchange->quickest_ns = BP_MIN(exchange->quickest_ns, took_ns);
	if (took_ns - exchange->quickest_ns < QUEUED_NS)
		exchange->window = BP_MIN(exchange->window + 1, BRIDGE_WINDOW_MAX);
	else
		exchange->window = BP_MAX(exchange->window - 1, WINDOW_MIN);
}

natsStatus bridge_exchange_await(struct bridge_exchange *exchange, natsMsg **answer)
{
	const size_t oldest = exchange->n_answered % BRIDGE_WINDOW_MAX;
	uint64_t deadline_ns = bp_now_ns() + PATIENCE_NS;
	bool caught_up = false;

	*answer = NULL;
	while (!exchange->answers[oldest]) {
		const natsStatus status = receive(exchange);

		if (status == NATS_OK)
			continue;
		if (status != NATS_TIMEOUT)
			return status;
		if (bridge_route_is_ending(exchange->route) ||
		    !bridge_server_is_up(exchange->route->server))
			return NATS_CONNECTION_DISCONNECTED;
		if (bp_now_ns() < deadline_ns)
			continue;
		/* The time that the request spent on the link does not count. */
		if (caught_up || !bridge_server_catch_up(exchange->route->server))
			return NATS_TIMEOUT;
		caught_up = true;
		deadline_ns = bp_now_ns() + PATIENCE_NS;
	}
	*answer = exchange->answers[oldest];
	exchange->answers[oldest] = NULL;
	exchange->n_answered++;
	adjust_window(exchange, exchange->asked_ns[oldest]);
	return NATS_OK;
}
