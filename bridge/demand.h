/*
 * How many jobs to fetch for a channel. None while nobody here could take one. Otherwise enough to
 * keep --prefetch jobs waiting, plus as many as the workers took in the last few milliseconds:
 * quick workers would else wait for the network after every few jobs.
 */
#pragma once

#include "bridge/route.h"

/* Start it at zero, but for `route`. */
struct bridge_demand {
	struct bridge_route *route;

	/* The workers' pace, measured over periods. */
	uint64_t period_start_ns;
	uint64_t n_taken_at_start;
	uint64_t n_taken_last_period;
	bool has_consumers; /* at the start of the period */
};

/* Waits until a job is wanted, and returns how many are; or a negative errno. */
int bridge_demand_await(struct bridge_demand *demand);
