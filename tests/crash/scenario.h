/* One client's way past every kill point, its own and the daemon's. */
#pragma once

#include "tests/crash/worker.h"

struct scenario {
	const struct fixture *fixture;
	uint64_t seed;
	/* Stop the daemon while others die, so that it is this client that repairs after them. */
	bool repairs;
};

/* For a child, in a pool that the checker has prepared. It may leave the daemon stopped. */
void scenario_run(const struct scenario *scenario);

/* The part about the thread caches and the index of names. */
void scenario_caches(struct worker *worker, const struct fixture *fixture);
