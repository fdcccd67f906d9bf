/*
 * Dropping backlogs. A backlog is the messages of a topic that only lossy subscribers still need. A
 * lossy subscriber must delay nobody, so a call that finds the pool full releases backlogs before
 * it fails. Each topic keeps its history and its newest message. topic.h describes how a topic is
 * truncated.
 */
#pragma once

#include "shm/region/region.h"

/*
 * Pass this as `wanted_bytes` if the call failed for want of an envelope rather than of memory.
 * Each message has one envelope, so backlogs are then measured in messages, not bytes.
 */
#define BP_BACKLOGS_FOR_ENVELOPE 0

/*
 * Drops the older half of the largest backlogs, after a call has failed to get `wanted_bytes`.
 * Returns false if retrying that call is of no use, as when the bytes would not fit even with no
 * backlog. `n_rounds` counts the retries; set it to 0 before the first.
 */
bool bp_backlogs_drop(struct bp_region *region, uint64_t wanted_bytes, unsigned *n_rounds);
