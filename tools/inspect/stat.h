/* A snapshot in the formats for programs. Keys, metrics and labels are only ever added. */
#pragma once

#include "tools/cli/json.h"
#include "tools/inspect/snapshot.h"

enum bp_metric_type {
	BP_METRIC_GAUGE,
	BP_METRIC_COUNTER, /* for Prometheus, "_total" is added to its name */
	BP_METRIC_BOOLEAN,
};

struct bp_metric {
	const char *name;
	uint64_t value;
	const char *help; /* for Prometheus, which gets only the metrics that have one */
	enum bp_metric_type type;
	const char *text; /* in place of `value`, unless NULL */
	bool not_in_json;
};

struct bp_metrics {
	struct bp_metric rows[64]; /* up to one without a name */
};

struct bp_metrics bp_stat_metrics(const struct bp_snapshot *snapshot);

json_t *bp_stat_json(const struct bp_snapshot *snapshot);

/* Who a client is, without what it holds. */
json_t *bp_stat_json_identity(const struct bp_snapshot_client *client);

/* Every sample gets `pool` as its last label. */
void bp_stat_print_prometheus(const struct bp_snapshot *snapshot, const char *pool);
