/*
 * Dropping backlogs. A lossy subscriber must delay nobody. So before a call fails because the pool
 * is full, it releases the messages that only such subscribers wait for. Each topic keeps its
 * history and its newest message. topic.h describes how a topic is truncated.
 */
#pragma once

#include "shm/region/region.h"

/*
 * Pass this as `wanted_bytes` if the call failed for want of an envelope rather than of memory.
 * Each message has one envelope, so backlogs are then measured in messages, not bytes.
 */
#define BP_BACKLOGS_FOR_ENVELOPE 0

/*
 * Halves the largest backlogs. Returns false if retrying the failed call is of no use, as when
 * `wanted_bytes` would not fit even with no backlog. The caller sets `n_rounds` to 0 before its
 * first try.
 */
bool bp_backlogs_drop(struct bp_region *region, uint64_t wanted_bytes, unsigned *n_rounds);
