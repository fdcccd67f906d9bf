#include "bridge/dead-letter.h"

#include <stdio.h>

#define SUFFIX ".dead"
/* Unless their channel has a limit of its own, dead letters get an eighth of the pool. */
#define POOL_SHARE 8U

static int copy_name(void *name, const struct bp_destination_info *info)
{
	if (info->dead_letter)
		(void)snprintf(name, BP_NAME_MAX + 1, "%s", info->dead_letter);
	return 0;
}

struct room {
	uint64_t bytes; /* that the letter needs */
	uint64_t default_max_bytes;
};

/* As in any channel, one message always fits. */
static int check_room(void *context, const struct bp_destination_info *info)
{
	const struct room *room = context;
	const uint64_t max_bytes =
		info->max_bytes == BP_NO_BYTE_LIMIT ? room->default_max_bytes : info->max_bytes;

	return info->depth >= info->capacity ||
			       (info->depth > 0 && info->bytes + room->bytes > max_bytes)
		       ? -EAGAIN
		       : 0;
}

/* -EAGAIN if the channel is full. */
static int put(bp_pool *pool, const char *name, const struct bp_msg *letter)
{
	const struct bp_endpoint_options options = { .role = BP_SENDER };
	bp_endpoint *endpoint = NULL;
	struct bp_stats stats;

	int r = bp_endpoint_open(pool, name, &options, sizeof(options), &endpoint);
	if (r == 0)
		r = bp_get_stats(pool, &stats, sizeof(stats));
	if (r == 0)
		r = bp_channel_list(
			pool, name, check_room,
			&(struct room){ letter->buf.capacity, stats.size_bytes / POOL_SHARE });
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
	letter.job = letter.request = 0;
	letter.deliveries = BP_MAX(letter.deliveries, 1);

	/* A table may be full, or locked by a stopped process, for a while. */
	int r;
	while (((r = put(pool, name, &letter)) == -ENOSPC || r == -EBUSY) &&
	       !bridge_route_is_ending(route))
		bp_pause_ns(BRIDGE_SLICE_MS * BP_NS_PER_MS);

	if (r == -EAGAIN || r == -EOPNOTSUPP) {
		const bool is_full = r == -EAGAIN;

		bridge_route_drop(
			route, is_full ? BRIDGE_DROP_DEAD_LETTERS_FULL : BRIDGE_DROP_REFUSED, 1,
			"a job of %zu bytes, since the channel %s %s: %s", msg->buf.size,
			BP_TEXT(name),
			is_full ? "is full" : "takes no parts beside an older release", reason);
		for (uint32_t i = 0; msg->parts && i < msg->n_parts; i++)
			bp_release(pool, msg->parts[i].handle);
		return bp_release(pool, msg->buf.handle);
	}
	if (r < 0) {
		bridge_route_log(route,
				 "cannot move a job of %zu bytes to the channel %s, although %s",
				 msg->buf.size, BP_TEXT(name), reason);
		return r;
	}
	route->counters->n_dead_letters++;
	bridge_route_log(route, "moved a job of %zu bytes to the channel %s: %s", msg->buf.size,
			 BP_TEXT(name), reason);
	return 0;
}
