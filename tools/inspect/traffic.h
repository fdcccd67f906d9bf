/* A copy of the library's listings of channels and topics, with rates from two such copies. */
#pragma once

#include "shm/region/clients.h"
#include "tools/cli/cli.h"

/* In the `info` of these two, the pointers are NULL: what they pointed at lies beside it. */
struct bp_flow_opener {
	struct bp_opener_info info;
	char command[sizeof(((struct bp_client_info *)0)->command)];
	char durable[BP_DURABLE_NAME_MAX + 1]; /* its subscription's name, or empty */
	bool is_given_up; /* it has been away for so long that publishers no longer wait for it */
	double messages_per_s;
};

/* Whether this is a durable subscription that no process has open. */
static inline bool bp_flow_opener_is_away(const struct bp_flow_opener *opener)
{
	return opener->info.client == 0;
}

/* A channel or a topic. */
struct bp_flow {
	struct bp_destination_info info;
	bool is_topic;
	char name[BP_NAME_MAX + 1];
	char dead_letter[BP_NAME_MAX + 1];
	struct bp_flow_opener *openers; /* oldest first */
	size_t n_present; /* the openers, less the subscriptions that are away */
	uint64_t n_overdue, oldest_job_age_ms; /* over all of a channel's workers */
	bool has_rates;
	double sent_per_s;
	double received_per_s;
};

struct bp_flows {
	struct bp_flow *items; /* by name */
	size_t n;
};

struct bp_traffic {
	uint64_t taken_ns;
	struct bp_flows channels;
	struct bp_flows topics;
};

/* `traffic` starts as zero. False for want of memory. */
bool bp_traffic_take(struct bp_traffic *traffic, bp_pool *pool);
void bp_traffic_fini(struct bp_traffic *traffic);

void bp_traffic_set_rates(struct bp_traffic *now, const struct bp_traffic *before);

/* Whether anything is open, without which all rates are 0. */
bool bp_traffic_has_openers(const struct bp_traffic *traffic);

/* Why an operator should look at it: "full", "unread" or "unused"; NULL if all is well. */
const char *bp_flow_state(const struct bp_flow *flow);

/* Whether this is a subscriber for which the topic's publishers must wait now. */
bool bp_flow_is_blocked_by(const struct bp_flow *flow, const struct bp_flow_opener *opener);

static inline const char *bp_flow_kind(const struct bp_flow *flow)
{
	return flow->is_topic ? "topic" : "channel";
}

/* "opener" for role 0, that of bp_channel_open(). */
const char *bp_role_name(uint32_t role);
