#include "bridge/dead-letter.h"

#include <stdio.h>

#define SUFFIX ".dead"

static int copy_name(void *name, const struct bp_destination_info *info)
{
	if (info->dead_letter)
		(void)snprintf(name, BP_NAME_MAX + 1, "%s", info->dead_letter);
	return 0;
}

static int restore(bp_pool *pool, const char *name, const struct bp_msg *letter)
{
	const struct bp_endpoint_options options = { .role = BP_SENDER };
	bp_endpoint *endpoint = NULL;

	int r = bp_endpoint_open(pool, name, &options, sizeof(options), &endpoint);
	if (r == 0)
		r = bp_endpoint_restore(endpoint, letter, sizeof(*letter));
	bp_endpoint_close(endpoint);
	return r;
}

int bridge_dead_letter(struct bridge_route *route, const struct bp_msg *msg, const char *reason)
{
	bp_pool *pool = route->session->pool;
	struct bp_msg letter = *msg;
	char name[BP_NAME_MAX + 1];

	(void)snprintf(name, sizeof(name), "%.*s" SUFFIX, (int)(sizeof(name) - sizeof(SUFFIX)),
		       route->options->name);
	bp_channel_list(pool, route->options->name, copy_name, name);

	/* A message that has been delivered before needs no room in its channel. */
	letter.job = letter.request = 0;
	letter.deliveries = BP_MAX(letter.deliveries, 1);

	/* A table may be full, or locked by a stopped process, for a while. */
	int r;
	while (((r = restore(pool, name, &letter)) == -ENOSPC || r == -EBUSY) &&
	       !route->session->stopping)
		bp_pause_ns(BRIDGE_SLICE_MS * BP_NS_PER_MS);
	if (r < 0) {
		bp_release(pool, msg->buf.handle);
		bridge_route_log(route,
				 "cannot move a job of %zu bytes to the channel %s, although %s",
				 msg->buf.size, BP_TEXT(name), reason);
		return r;
	}
	bridge_route_log(route, "moved a job of %zu bytes to the channel %s: %s", msg->buf.size,
			 BP_TEXT(name), reason);
	return 0;
}
