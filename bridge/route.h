/*
 * A route carries one channel or topic in one direction, on a thread of its own. Its function runs
 * until the session stops or a call fails, and returns that call's negative errno. -EAGAIN means
 * trouble with the server: that has been logged, and the function is run again.
 */
#pragma once

#include "bridge/names.h"
#include "bridge/server.h"

/* The longest that a route waits in libnats, which nothing can interrupt. */
#define BRIDGE_SLICE_MS 500

/* What the routes share, for as long as one connection to the pool lasts. */
struct bridge_session {
	const struct bridge_options *options;
	struct bridge_server *server;
	bp_pool *pool;
	char pool_id[sizeof("0123456789abcdef")]; /* the same for every bridge of this pool */
	_Atomic bool stopping;
	_Atomic bool failed; /* a route has met an error that it cannot get past */
};

struct bridge_route {
	struct bridge_session *session;
	const struct bridge_route_options *options;
	bp_endpoint *endpoint;
	char subject[BRIDGE_SUBJECT_BYTES];
	struct bridge_log_limit server_limit, message_limit, room_limit;
	uint64_t n_unsent, n_unsent_logged; /* a topic's messages that could not go to the server */
	pthread_t thread;
	bool running;
};

/* Logs a line that starts with the route's channel or topic. */
void bridge_route_log(const struct bridge_route *route, const char *format, ...) bp_printf(2, 3);

/* Logs that the server failed at `what`, unless it is away. Returns -EAGAIN. */
int bridge_route_trouble(struct bridge_route *route, const char *what, natsStatus status);
/* The same with the cause in words. */
int bridge_route_retry(struct bridge_route *route, const char *what, const char *cause);

/* Waits until a server is connected; false if the session stops first. */
bool bridge_route_await_server(const struct bridge_route *route);

/* Why a message with parts stays behind: its payload alone would be only a piece of it. */
#define BRIDGE_PARTS_REASON "it has parts, which the bridge does not carry"

/*
 * A NATS message with a copy of the payload and the header. NATS_MAX_PAYLOAD if it is too large,
 * and NATS_INVALID_ARG if it has parts.
 */
natsStatus bridge_route_export(const struct bridge_route *route, const struct bp_msg *msg,
			       natsMsg **out);

/*
 * The other way: a message with a new buffer, which waits for room in the pool. `header_fits` is
 * false if the header had to be cut.
 */
int bridge_route_import(struct bridge_route *route, natsMsg *in, int timeout_ms, struct bp_msg *msg,
			bool *header_fits);

/* Sends or publishes an imported message, and releases it on failure. -ETIMEDOUT: no room yet. */
int bridge_route_send(struct bridge_route *route, const struct bp_msg *msg, int timeout_ms);
