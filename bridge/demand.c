#include "bridge/demand.h"

#define PERIOD_NS (20 * BP_NS_PER_MS)
#define QUICK_JOBS_MAX 256U
/* Nothing tells a sender that a queue has shrunk, so it looks, and less often while none has. */
#define FIRST_PAUSE_NS 50000U
#define LAST_PAUSE_NS (20 * BP_NS_PER_MS)

/* An opener without a role is a program that uses bp_recv(), or may. */
static int find_consumer(void *found, const struct bp_destination_info *info)
{
	for (size_t i = 0; i < info->n_openers; i++)
		if (info->openers[i]->role != BP_SENDER && info->openers[i]->role != BP_CALLER)
			*(bool *)found = true;
	return 0;
}

static int start_period(struct bridge_demand *demand, uint64_t n_taken, uint64_t now_ns)
{
	const uint64_t n_in_period = n_taken - BP_MIN(demand->n_taken_at_start, n_taken);

	demand->n_taken_last_period = n_in_period * PERIOD_NS / (now_ns - demand->period_start_ns);
	demand->n_taken_at_start = n_taken;
	demand->period_start_ns = now_ns;
	demand->has_consumers = false;

	const int r = bp_channel_list(demand->route->session->pool, demand->route->options->name,
				      find_consumer, &demand->has_consumers);
	return r == -ENOENT ? -EPIPE : r;
}

static int count_wanted(struct bridge_demand *demand)
{
	const uint64_t now_ns = bp_now_ns();
	uint64_t depth = 0;

	int r = bp_endpoint_depth(demand->route->endpoint, &depth, NULL);
	const uint64_t n_delivered = demand->route->counters->n_messages;
	const uint64_t n_taken = n_delivered - BP_MIN(depth, n_delivered);
	if (r == 0 && now_ns - demand->period_start_ns >= PERIOD_NS)
		r = start_period(demand, n_taken, now_ns);
	if (r < 0 || !demand->has_consumers)
		return r;

	const uint64_t limit = demand->route->session->options->prefetch +
			       BP_MIN(demand->n_taken_last_period, QUICK_JOBS_MAX);
	return (int)(limit - BP_MIN(depth, limit));
}

int bridge_demand_await(struct bridge_demand *demand)
{
	for (uint64_t pause_ns = FIRST_PAUSE_NS; !bridge_route_is_ending(demand->route);
	     pause_ns = BP_MIN(2 * pause_ns, LAST_PAUSE_NS)) {
		const int n = count_wanted(demand);

		if (n != 0)
			return n;
		bp_pause_ns(pause_ns);
	}
	return -EINTR;
}
