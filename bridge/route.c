#include "bridge/route.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define SERVER_POLL_NS (20 * BP_NS_PER_MS)

void bridge_route_subject(const struct bridge_route *route,
			  char subject[static BRIDGE_SUBJECT_BYTES], const char *kind,
			  const char *format, ...)
{
	va_list arguments;

	bridge_subject(subject, route->session->options->prefix, kind, route->options->remote_name);

	const size_t length = strlen(subject);
	va_start(arguments, format);
	(void)vsnprintf(subject + length, BRIDGE_SUBJECT_BYTES - length, format, arguments);
	va_end(arguments);
}

void bridge_route_stream(const struct bridge_route *route, char stream[static BRIDGE_STREAM_BYTES],
			 const char *kind)
{
	char subject[BRIDGE_SUBJECT_BYTES];

	bridge_subject(subject, route->session->options->prefix, kind, route->options->remote_name);
	bridge_stream(stream, subject);
}

void bridge_route_log(const struct bridge_route *route, const char *format, ...)
{
	char text[3 * BP_TEXT_BYTES];
	va_list arguments;

	va_start(arguments, format);
	(void)vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	bridge_log("%s %s: %s", bridge_is_topic(route->options->direction) ? "topic" : "channel",
		   BP_TEXT(route->options->name), text);
}

int bridge_route_retry(struct bridge_route *route, const char *what, const char *cause)
{
	if (bridge_server_is_up(route->server) && !bridge_route_is_ending(route) &&
	    bridge_log_is_due(&route->server_limit))
		bridge_route_log(route, "cannot %s, and will try again: %s", what, cause);
	return -EAGAIN;
}

int bridge_route_trouble(struct bridge_route *route, const char *what, natsStatus status)
{
	return bridge_route_retry(route, what, BRIDGE_CAUSE(status));
}

void bridge_route_drop(struct bridge_route *route, enum bridge_drop cause, uint64_t n,
		       const char *format, ...)
{
	struct bridge_drops *drops = &route->counters->drops[cause];
	char text[2 * BP_TEXT_BYTES];
	va_list arguments;

	drops->n += n;
	if (!bridge_log_is_due(&drops->limit))
		return;
	drops->n_logged += n;
	va_start(arguments, format);
	(void)vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	bridge_route_log(route, "dropped %s", text);
}

void bridge_route_log_drops(struct bridge_route *route, bool all)
{
	for (unsigned cause = 0; cause < BRIDGE_DROP_CAUSES; cause++) {
		struct bridge_drops *drops = &route->counters->drops[cause];
		const uint64_t n = drops->n;

		if (n <= drops->n_logged || !(all || bridge_log_is_due(&drops->limit)))
			continue;
		drops->n_logged = n;
		bridge_route_log(route, "dropped %" PRIu64 " messages so far with the cause %s", n,
				 bridge_drop_name(cause));
	}
}

bool bridge_route_await_server(const struct bridge_route *route)
{
	while (!bridge_route_is_ending(route) && !bridge_server_is_up(route->server))
		bp_pause_ns(SERVER_POLL_NS);
	return !bridge_route_is_ending(route);
}

void bridge_route_pause(const struct bridge_route *route, uint64_t ns)
{
	const uint64_t slice_ns = BP_MIN(ns, BRIDGE_SLICE_MS * BP_NS_PER_MS);

	for (const uint64_t end_ns = bp_now_ns() + ns;
	     bp_now_ns() < end_ns && !bridge_route_is_ending(route);)
		bp_pause_ns(slice_ns);
}

int bridge_route_pause_if_passing(struct bridge_route *route, int r)
{
	if (r != -ENOTCONN && r != -ENOSPC)
		return r;
	if (bridge_log_is_due(&route->room_limit))
		bridge_route_log(route, "waiting for room: %s", bp_strerror(r));
	bp_pause_ns(SERVER_POLL_NS);
	return -ETIMEDOUT;
}
