/* What a pool costs the host, as opposed to what it has handed out. */
#pragma once

#include "client/core/pool.h"
#include "shm/region/memory-table.h"

struct bp_footprint {
	uint64_t resident_bytes; /* all that the kernel has given the region, or its file */
	uint64_t metadata_bytes; /* the part of that which is no buffer memory */
	uint64_t pinned_bytes; /* registered with io_uring: once for each ring, as memlock counts */
	enum bp_thp thp;
};

struct bp_footprint bp_footprint_take(bp_pool *pool, uint64_t committed_bytes);
