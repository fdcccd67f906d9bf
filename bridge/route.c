#include "bridge/route.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define HEADER_KEY "Bufpool-Header"
#define SERVER_POLL_NS (20 * BP_NS_PER_MS)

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
	if (bridge_server_is_up(route->session->server) && bridge_log_is_due(&route->server_limit))
		bridge_route_log(route, "cannot %s, and will try again: %s", what, cause);
	return -EAGAIN;
}

int bridge_route_trouble(struct bridge_route *route, const char *what, natsStatus status)
{
	return bridge_route_retry(route, what, BRIDGE_CAUSE(status));
}

bool bridge_route_await_server(const struct bridge_route *route)
{
	while (!route->session->stopping && !bridge_server_is_up(route->session->server))
		bp_pause_ns(SERVER_POLL_NS);
	return !route->session->stopping;
}

natsStatus bridge_route_export(const struct bridge_route *route, const struct bp_msg *msg,
			       natsMsg **out)
{
	const int64_t max_bytes = natsConnection_GetMaxPayload(route->session->server->connection);
	char header[BRIDGE_HEADER_TEXT_BYTES];

	*out = NULL;
	if (msg->n_parts > 0)
		return NATS_INVALID_ARG;
	if (msg->buf.size > (size_t)BP_MIN(max_bytes, INT32_MAX))
		return NATS_MAX_PAYLOAD;

	const natsStatus status =
		natsMsg_Create(out, route->subject, NULL, msg->buf.data, (int)msg->buf.size);
	if (status != NATS_OK || msg->header_size == 0)
		return status;
	bridge_header_encode(header, msg);
	return natsMsgHeader_Set(*out, HEADER_KEY, header);
}

/* The daemon's absence, a full disk and a full table pass, and so count as a full pool does. */
static int pause_if_passing(struct bridge_route *route, int r)
{
	if (r != -ENOTCONN && r != -ENOSPC)
		return r;
	if (bridge_log_is_due(&route->room_limit))
		bridge_route_log(route, "waiting for room: %s", bp_strerror(r));
	bp_pause_ns(SERVER_POLL_NS);
	return -ETIMEDOUT;
}

int bridge_route_import(struct bridge_route *route, natsMsg *in, int timeout_ms, struct bp_msg *msg,
			bool *header_fits)
{
	const size_t size = (size_t)natsMsg_GetDataLength(in);
	const char *header = NULL;

	*msg = (struct bp_msg){ 0 };
	*header_fits = natsMsgHeader_Get(in, HEADER_KEY, &header) != NATS_OK ||
		       bridge_header_decode(msg, header);

	/* No buffer is empty when it is allocated, but its size can then be set to 0. */
	const int r = pause_if_passing(
		route, bp_alloc_wait(route->session->pool, BP_MAX(size, 1), &msg->buf, timeout_ms));
	if (r < 0)
		return r;
	msg->buf.size = size;
	if (size == 0)
		return bp_set_size(route->session->pool, msg->buf.handle, 0);
	memcpy(msg->buf.data, natsMsg_GetData(in), size);
	return 0;
}

int bridge_route_send(struct bridge_route *route, const struct bp_msg *msg, int timeout_ms)
{
	const int r = bp_endpoint_send(route->endpoint, msg, sizeof(*msg), timeout_ms);

	if (r < 0)
		bp_release(route->session->pool, msg->buf.handle);
	return pause_if_passing(route, r);
}
