/* The part of the scenario that makes holes, and reuses huge buffers. */
#pragma once

#include "tests/crash/worker.h"

/* With `alone`, nobody else allocates meanwhile, and so it may use up the budget. */
void scenario_memory(struct worker *worker, bool alone);
