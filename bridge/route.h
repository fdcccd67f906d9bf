/*
 * A route carries one channel or topic in one direction. It has one or more tasks, each on a thread
 * of its own. A task's function runs until the route ends or a call fails, and returns that call's
 * negative errno. -EAGAIN means trouble with the server: that has been logged, and the function is
 * run again. Any other result ends the route's other tasks too.
 */
#pragma once

#include "bridge/metrics.h"
#include "bridge/server.h"
#include "bridge/wire.h"

/* The longest that a task waits in libnats for a message; nothing can interrupt that wait. */
#define BRIDGE_SLICE_MS 500

/* The second word of a subject. A bridge of release 0.2 knows only the first, and "topic". */
#define BRIDGE_WHOLE_JOBS "channel"
#define BRIDGE_FIRST_PIECES "channel-first"
#define BRIDGE_PIECES "channel-pieces"
#define BRIDGE_REPLIES "channel-reply"
#define BRIDGE_TOPIC_PIECES "topic-pieces"

/* What the routes share, for as long as one connection to the pool lasts. */
struct bridge_session {
	const struct bridge_options *options;
	struct bridge_servers *servers;
	struct bridge_counters *counters; /* of each route */
	bp_pool *pool;
	char pool_id[sizeof("0123456789abcdef")]; /* the same for every bridge of this pool */
	uint64_t region_id; /* unlike that, it changes when the pool is replaced */
	_Atomic bool stopping;
	_Atomic bool failed; /* a route has met an error that it cannot get past */
};

struct bridge_route {
	struct bridge_session *session;
	const struct bridge_route_options *options;
	struct bridge_server *server;
	struct bridge_counters *counters;
	bp_endpoint *endpoint;
	char subject[BRIDGE_SUBJECT_BYTES]; /* of whole messages */
	struct bridge_log_limit server_limit, message_limit, room_limit;
	_Atomic int result; /* of the task that ended first; 0 until then */
	pthread_t thread;
	bool running;

	/* For the requests of a receiving channel. */
	bp_endpoint *caller;
	struct bridge_calls *calls;
};

static inline bool bridge_route_is_ending(const struct bridge_route *route)
{
	return route->result != 0 || route->session->stopping;
}

/* Whether the error means that this pool will never take the message. */
static inline bool bridge_is_refusal(int r)
{
	return r == -E2BIG || r == -EDQUOT || r == -EOVERFLOW || r == -EOPNOTSUPP;
}

/* Why the pool has refused a message, for the log. */
static inline const char *bridge_refusal_text(int r)
{
	return r == -EOPNOTSUPP ? "its parts or its error cannot go to a receiver, or through a "
				  "daemon, of an older release"
				: bp_strerror(r);
}

/* PREFIX.KIND.NAME, and then the formatted text. */
void bridge_route_subject(const struct bridge_route *route,
			  char subject[static BRIDGE_SUBJECT_BYTES], const char *kind,
			  const char *format, ...) bp_printf(4, 5);

/* The stream that stores the route's subjects of that kind. */
void bridge_route_stream(const struct bridge_route *route, char stream[static BRIDGE_STREAM_BYTES],
			 const char *kind);

/* Logs a line that starts with the route's channel or topic. */
void bridge_route_log(const struct bridge_route *route, const char *format, ...) bp_printf(2, 3);

/* Counts `n` dropped messages. Logs "dropped" and the text, unless it has done so lately. */
void bridge_route_drop(struct bridge_route *route, enum bridge_drop cause, uint64_t n,
		       const char *format, ...) bp_printf(4, 5);

/* Logs the totals of the drops that have had no line: those that are due one, or all. */
void bridge_route_log_drops(struct bridge_route *route, bool all);

/* Logs that the server failed at `what`, unless it is away. Returns -EAGAIN. */
int bridge_route_trouble(struct bridge_route *route, const char *what, natsStatus status);
/* The same with the cause in words. */
int bridge_route_retry(struct bridge_route *route, const char *what, const char *cause);

/* Waits until a server is connected; false if the route ends first. */
bool bridge_route_await_server(const struct bridge_route *route);

/* Sleeps, but not past the route's end. */
void bridge_route_pause(const struct bridge_route *route, uint64_t ns);

/*
 * The daemon's absence, a full disk and a full table pass, and so count as a full pool does. For
 * those errors this pauses and returns -ETIMEDOUT. It returns any other `r` as it is.
 */
int bridge_route_pause_if_passing(struct bridge_route *route, int r);
