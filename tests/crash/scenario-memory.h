/* The part of the scenario that makes holes, and reuses huge buffers. */
#pragma once

#include "tests/crash/worker.h"

/* With `alone`, nobody else allocates meanwhile, and so it may use up the budget. */
void scenario_memory(struct worker *worker, bool alone);

/*
 * One part of it: fills the pool with buffers of `largest_bytes` and less, and releases them.
 * With single pages in a new memfd, which has no holes, the daemon must commit part of a chunk.
 */
void scenario_use_whole_budget(bp_pool *pool, size_t largest_bytes);

/* Allocates while another connection holds every arena's lock, and then has those released. */
void scenario_lock_out(const struct fixture *fixture);
