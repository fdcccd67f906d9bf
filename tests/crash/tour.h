/* One client's way past every kill point, its own and the daemon's. */
#pragma once

#include "tests/crash/stage.h"

struct tour {
	const struct stage *stage;
	uint64_t seed;
	/* Stop the daemon while others die, so that it is this client that repairs after them. */
	bool repairs;
};

/* For a child, in a pool that the witness has prepared. It may leave the daemon stopped. */
void tour_run(const struct tour *tour);
