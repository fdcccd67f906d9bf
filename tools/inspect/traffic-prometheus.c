/* Channels and topics in stat --prometheus. Rates are left to the server, which gets the totals. */
#include "tools/inspect/prometheus.h"
#include "tools/inspect/stat.h"

/* How a field of the library's structures becomes a sample. */
enum form {
	AS_IS,
	NARROW, /* the field has 32 bits, and not 64 */
	SECONDS, /* the field is in milliseconds */
	LIMIT, /* no sample for BP_NO_BYTE_LIMIT */
};

struct metric {
	const char *name;
	const char *help;
	size_t offset;
	enum form form;
	uint32_t role; /* of an opener's metric: the role that has it, or 0 for all */
};

#define FLOW(field) .offset = offsetof(struct bp_destination_info, field)
#define OPENER(field) .offset = offsetof(struct bp_opener_info, field)

static const struct metric channel_metrics[] = {
	{ "channel_depth", "Messages queued in a channel", FLOW(depth) },
	{ "channel_capacity", "The most messages that a channel queues", FLOW(capacity), NARROW },
	{ "channel_bytes", "The capacity of the buffers that a channel queues", FLOW(bytes) },
	{ "channel_max_bytes", "The limit on a channel's bytes", FLOW(max_bytes), LIMIT },
	{ "channel_oldest_age_seconds", "How long a channel's oldest message has waited",
	  FLOW(oldest_age_ms), SECONDS },
	{ "channel_jobs", "A channel's jobs in workers' hands", FLOW(n_jobs) },
	{ "channel_sent_total", "Messages sent to a channel", FLOW(n_sent) },
	{ "channel_received_total", "First deliveries from a channel", FLOW(n_received) },
	{ "channel_returned_total", "Times that a job came back to a channel", FLOW(n_returned) },
	{ "channel_dropped_total", "Jobs moved to the dead-letter channel", FLOW(n_dropped) },
	{ 0 },
};

static const struct metric topic_metrics[] = {
	{ "topic_depth", "Messages that a topic holds", FLOW(depth) },
	{ "topic_capacity", "The most messages that a topic holds", FLOW(capacity), NARROW },
	{ "topic_bytes", "The capacity of the buffers that a topic holds", FLOW(bytes) },
	{ "topic_max_bytes", "The limit on a topic's bytes", FLOW(max_bytes), LIMIT },
	{ "topic_oldest_age_seconds", "The age of the oldest message that a topic holds",
	  FLOW(oldest_age_ms), SECONDS },
	{ "topic_sent_total", "Messages published", FLOW(n_sent) },
	{ "topic_received_total", "Messages received, over all subscribers", FLOW(n_received) },
	{ "topic_dropped_total", "Messages missed, over all subscribers", FLOW(n_dropped) },
	{ 0 },
};

static const struct metric channel_opener_metrics[] = {
	{ "channel_endpoint_messages_total", "Messages that an endpoint has sent or received",
	  OPENER(n_messages) },
	{ "worker_jobs", "Jobs in a worker's hands", OPENER(n_jobs), .role = BP_WORKER },
	{ 0 },
};

static const struct metric topic_opener_metrics[] = {
	{ "topic_endpoint_messages_total", "Messages that an endpoint has published or received",
	  OPENER(n_messages) },
	{ "subscriber_depth", "Messages that wait for a subscriber", OPENER(depth),
	  .role = BP_SUBSCRIBER },
	{ "subscriber_oldest_age_seconds", "How long a subscriber's next message has waited",
	  OPENER(oldest_age_ms), SECONDS, BP_SUBSCRIBER },
	{ "subscriber_missed_total", "Messages that a lossy subscriber has missed",
	  OPENER(n_missed), .role = BP_SUBSCRIBER },
	{ 0 },
};

static void begin_sample(const char *name, const struct bp_flow *flow)
{
	printf("bufpool_%s{", name);
	bp_prometheus_label(bp_flow_kind(flow), flow->name);
}

static uint64_t value_of(const struct metric *metric, const void *info)
{
	const void *field = (const char *)info + metric->offset;

	return metric->form == NARROW ? *(const uint32_t *)field : *(const uint64_t *)field;
}

static void end_sample(uint64_t value, enum form form)
{
	if (form == SECONDS)
		printf("} %" PRIu64 ".%03" PRIu64 "\n", value / 1000, value % 1000);
	else
		printf("} %" PRIu64 "\n", value);
}

static void print_flows(const struct metric *metric, const struct bp_flows *flows)
{
	for (; metric->name; metric++) {
		bp_prometheus_declare(metric->name, metric->help);
		for (size_t i = 0; i < flows->n; i++) {
			const uint64_t value = value_of(metric, &flows->items[i].info);

			if (metric->form == LIMIT && value == BP_NO_BYTE_LIMIT)
				continue;
			begin_sample(metric->name, &flows->items[i]);
			end_sample(value, metric->form);
		}
	}
}

static void print_opener(const struct metric *metric, const struct bp_flow *flow,
			 const struct bp_flow_opener *opener)
{
	const struct bp_opener_info *info = &opener->info;

	/* What bp_channel_open() has opened keeps no figures. */
	if (info->role == 0 || (metric->role != 0 && metric->role != info->role))
		return;
	begin_sample(metric->name, flow);
	printf(",role=\"%s\",endpoint=\"%" PRIu64 "\",pid=\"%" PRId32 "\",",
	       bp_role_name(info->role), info->id, info->pid);
	bp_prometheus_label("command", opener->command);
	end_sample(value_of(metric, info), metric->form);
}

static void print_openers(const struct metric *metric, const struct bp_flows *flows)
{
	for (; metric->name; metric++) {
		bp_prometheus_declare(metric->name, metric->help);
		for (size_t i = 0; i < flows->n; i++)
			for (size_t j = 0; j < flows->items[i].info.n_openers; j++)
				print_opener(metric, &flows->items[i], &flows->items[i].openers[j]);
	}
}

/* Each role gets a sample even if nobody has it, so that an alert can ask for 0. */
static void count_openers(const char *name, const struct bp_flows *flows, uint32_t first_role,
			  uint32_t last_role)
{
	bp_prometheus_declare(name, "Openers in one role");
	for (size_t i = 0; i < flows->n; i++) {
		const struct bp_flow *flow = &flows->items[i];

		for (uint32_t role = first_role; role <= last_role; role++) {
			uint64_t n = 0;

			for (size_t j = 0; j < flow->info.n_openers; j++)
				n += flow->openers[j].info.role == role;
			begin_sample(name, flow);
			printf(",role=\"%s\"", bp_role_name(role));
			end_sample(n, AS_IS);
		}
	}
}

void bp_stat_print_prometheus_traffic(const struct bp_traffic *traffic)
{
	print_flows(channel_metrics, &traffic->channels);
	count_openers("channel_openers", &traffic->channels, 0, BP_CALLER);
	print_openers(channel_opener_metrics, &traffic->channels);
	print_flows(topic_metrics, &traffic->topics);
	count_openers("topic_openers", &traffic->topics, BP_PUBLISHER, BP_SUBSCRIBER);
	print_openers(topic_opener_metrics, &traffic->topics);
}
