/* What each route counts from the bridge's start, and the file that shows it to Prometheus. */
#pragma once

#include "bridge/log.h"
#include "bridge/options.h"

enum bridge_drop {
	BRIDGE_DROP_SLOW_LINK, /* a topic outran the link to the server */
	BRIDGE_DROP_MISSED, /* a topic's message was sent, and did not arrive whole */
	BRIDGE_DROP_NO_ROOM, /* the pool, or a lossless subscriber, did not keep up */
	BRIDGE_DROP_REFUSED, /* this pool, or libnats, cannot take the message */
	BRIDGE_DROP_DEAD_LETTERS_FULL,
	BRIDGE_DROP_NO_CALLER, /* the bridge of a request's caller has gone */
	BRIDGE_DROP_CAUSES,
};

struct bridge_drops {
	_Atomic uint64_t n, n_logged;
	struct bridge_log_limit limit;
};

struct bridge_counters {
	_Atomic uint64_t n_messages; /* that have crossed */
	_Atomic uint64_t n_replies;
	_Atomic uint64_t n_dead_letters;
	struct bridge_drops drops[BRIDGE_DROP_CAUSES];
};

/* The cause as the log and the metrics spell it. */
const char *bridge_drop_name(enum bridge_drop cause);

/* Replaces the file of --metrics in one step. Returns 0 or a negative errno. */
int bridge_metrics_write(const struct bridge_options *options,
			 const struct bridge_counters *counters);
