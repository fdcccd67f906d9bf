/* A snapshot in the formats for programs. Keys, metrics and labels are only ever added. */
#pragma once

#include "tools/cli/json.h"
#include "tools/inspect/snapshot.h"

json_t *bp_stat_json(const struct bp_snapshot *snapshot);

/* Who a client is, without what it holds. */
json_t *bp_stat_json_identity(const struct bp_snapshot_client *client);

json_t *bp_stat_json_flows(const struct bp_flows *flows);

void bp_stat_print_prometheus(const struct bp_snapshot *snapshot);
void bp_stat_print_prometheus_traffic(const struct bp_traffic *traffic);
