/* Allocating buffers in an arena, as slots of subpages or as runs, and writing their records. */
#pragma once

#include "shm/alloc/chunks.h"

/* A buffer that is set aside for this client (state CACHED); bp_buffer_claim() hands it out. */
struct bp_cached {
	uint64_t handle;
	void *data;
};

/*
 * Allocates 1 to `n` buffers of a class, leaves them CACHED, and returns how many. `reach`
 * (chunks.h) applies only to the first. The others come from chunks that the arena already uses, so
 * that filling a thread cache never grows the pool or marks another chunk for small buffers
 * (gather.h).
 *
 * -ENOMEM: the arena has no room. -ENOSPC: the file system or the host has no room for the records.
 * -EUCLEAN: the region is damaged.
 */
int bp_arena_take(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
		  struct bp_cached *buffers, unsigned n);
