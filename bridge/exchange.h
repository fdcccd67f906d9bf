/*
 * A series of NATS requests, with several under way at once, whose answers are read in order. It
 * paces the pieces of a message: as many are under way as keep the link busy, and no more, because
 * whatever queues on the link delays the other routes.
 */
#pragma once

#include "bridge/route.h"

#define BRIDGE_WINDOW_MAX 32U

struct bridge_exchange {
	struct bridge_route *route;
	natsSubscription *subscription;
	natsInbox *inbox;
	uint64_t n_asked, n_answered;
	unsigned window;
	uint64_t quickest_ns; /* the shortest time that an answer has taken */
	uint64_t longest_gap_ns; /* the longest time from one request to the next one's answer */
	uint64_t previous_asked_ns;
	/* By the request's number, modulo their length. */
	uint64_t asked_ns[BRIDGE_WINDOW_MAX];
	natsMsg *answers[BRIDGE_WINDOW_MAX];
};

/* Call bridge_exchange_fini() after a failure too. */
natsStatus bridge_exchange_init(struct bridge_exchange *exchange, struct bridge_route *route);
void bridge_exchange_fini(struct bridge_exchange *exchange);

static inline bool bridge_exchange_has_room(const struct bridge_exchange *exchange)
{
	return exchange->n_asked - exchange->n_answered < exchange->window;
}

static inline bool bridge_exchange_is_idle(const struct bridge_exchange *exchange)
{
	return exchange->n_asked == exchange->n_answered;
}

/* Counts a request as sent, and returns the reply subject to send it with. It needs room. */
#define BRIDGE_EXCHANGE_ASK(exchange) bridge_exchange_ask(exchange, (char[BRIDGE_INBOX_BYTES]){ 0 })
const char *bridge_exchange_ask(struct bridge_exchange *exchange,
				char reply[static BRIDGE_INBOX_BYTES]);

/* Waits for the answer to the oldest request, for the caller to destroy. */
natsStatus bridge_exchange_await(struct bridge_exchange *exchange, natsMsg **answer);
