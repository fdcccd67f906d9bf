/*
 * Transparent huge pages for buffer memory, whatever the host's setting for shared memory.
 *
 * MADV_COLLAPSE turns 2 MiB of a file in memory into one huge page, and fills what is missing with
 * zeros. Every process that maps the region then gets that page with a single fault.
 */
#pragma once

#include "shm/region/memory-table.h"

struct bp_thp_state {
	bool enabled;
	bool has_worked;
	uint64_t retry_ns; /* after a failure, no attempt is made before this time */
};

/*
 * Decides whether the region can have transparent huge pages, and stores the answer in the region
 * for clients to read. If this is never called, a zeroed `state` means no huge pages.
 */
void bp_thp_init(struct bp_thp_state *state, const struct bp_region *region, bool wanted);

/*
 * Tries to make a huge page of each whole block in this range, and stores the outcome in the
 * region. Call it before fallocate(): Linux 6.1 refuses to collapse pages that were allocated but
 * never touched.
 */
void bp_thp_collapse(struct bp_thp_state *state, const struct bp_region *region, uint8_t *start,
		     uint64_t bytes);
