/* Channels and topics in stat --json. */
#include "tools/inspect/stat.h"

static json_t *text_or_null(const char *text)
{
	return text && text[0] ? bp_json_text(text) : json_null();
}

static json_t *rate_json(const struct bp_flow *flow, double per_s)
{
	return flow->has_rates ? json_real(per_s) : json_null();
}

static json_t *subscription_json(const struct bp_flow *flow, const struct bp_flow_opener *opener)
{
	const struct bp_opener_info *info = &opener->info;
	const char *lossy = info->overflow == BP_DROP_OLDEST ? "drop-oldest" : "newest";

	return json_pack("{ss sI sI sI sb}", "overflow",
			 info->overflow == BP_LOSSLESS ? "lossless" : lossy, "depth", info->depth,
			 "oldest_age_ms", info->oldest_age_ms, "missed", info->n_missed, "blocks",
			 bp_flow_is_blocked_by(flow, opener));
}

static json_t *opener_json(const struct bp_flow *flow, const struct bp_flow_opener *opener)
{
	const struct bp_opener_info *info = &opener->info;
	json_t *object = json_pack("{ss si si so}", "role", bp_role_name(info->role), "slot",
				   (int)info->client, "pid", info->pid, "command",
				   bp_json_text(opener->command));

	if (info->role == 0)
		return object;
	object = bp_json_join(object,
			      json_pack("{sI sI so}", "id", info->id, "messages", info->n_messages,
					"messages_per_s", rate_json(flow, opener->messages_per_s)));
	if (info->role == BP_WORKER)
		return bp_json_join(object, json_pack("{sI}", "jobs", info->n_jobs));
	if (info->role == BP_SUBSCRIBER)
		return bp_json_join(object, subscription_json(flow, opener));
	return object;
}

/* With `role` 0, all of them. */
static json_t *openers_json(const struct bp_flow *flow, uint32_t role)
{
	json_t *array = json_array();

	for (size_t i = 0; i < flow->info.n_openers; i++) {
		if (role != 0 && flow->openers[i].info.role != role)
			continue;
		if (json_array_append_new(array, opener_json(flow, &flow->openers[i])) < 0) {
			json_decref(array);
			return NULL;
		}
	}
	return array;
}

static json_t *common_json(const struct bp_flow *flow)
{
	const struct bp_destination_info *info = &flow->info;
	json_t *max_bytes = info->max_bytes > INT64_MAX ? json_null()
							: json_integer((json_int_t)info->max_bytes);

	return json_pack("{so sI sI sI so sb so sI sI sI sI so so}", "name",
			 bp_json_text(flow->name), "depth", info->depth, "capacity",
			 (json_int_t)info->capacity, "bytes", info->bytes, "max_bytes", max_bytes,
			 "temporary", (int)(info->flags & BP_OPEN_TEMPORARY), "state",
			 text_or_null(bp_flow_state(flow)), "oldest_age_ms", info->oldest_age_ms,
			 "sent", info->n_sent, "received", info->n_received, "dropped",
			 info->n_dropped, "sent_per_s", rate_json(flow, flow->sent_per_s),
			 "received_per_s", rate_json(flow, flow->received_per_s));
}

static json_t *flow_json(const void *item)
{
	const struct bp_flow *flow = item;
	const struct bp_destination_info *info = &flow->info;

	if (flow->is_topic)
		return bp_json_join(common_json(flow),
				    json_pack("{sI so so}", "history", (json_int_t)info->history,
					      "publishers", openers_json(flow, BP_PUBLISHER),
					      "subscribers", openers_json(flow, BP_SUBSCRIBER)));
	return bp_json_join(
		common_json(flow),
		json_pack("{sI sI sI so so}", "jobs", info->n_jobs, "returned", info->n_returned,
			  "max_deliveries", (json_int_t)info->max_deliveries, "dead_letter",
			  text_or_null(flow->dead_letter), "openers", openers_json(flow, 0)));
}

json_t *bp_stat_json_flows(const struct bp_flows *flows)
{
	return BP_JSON_ARRAY(flows->items, flows->n, flow_json);
}
