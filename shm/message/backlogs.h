/*
 * Shedding: a lossy subscriber must delay nobody, so before a call fails because the pool is full,
 * the messages that wait only for such subscribers make room. Each topic keeps its history and its
 * newest message. The trimming itself is that of topic.h.
 */
#pragma once

#include "shm/region/region.h"

/* In place of the bytes wanted: the call lacks an envelope, and so messages count, not bytes. */
#define BP_BACKLOGS_FOR_ENVELOPE 0

/*
 * Halves the largest backlogs. False if there is no use in trying the call again, which is also so
 * if the pool could not hold `wanted_bytes` without any backlog. `n_rounds` starts as 0 in each
 * call.
 */
bool bp_backlogs_drop(struct bp_region *region, uint64_t wanted_bytes, unsigned *n_rounds);
