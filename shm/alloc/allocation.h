/* Finding places for buffers, in subpages or as runs, and writing their records. */
#pragma once

#include "shm/alloc/chunks.h"

/* A buffer that is cached under its holder; bp_buffer_claim() makes it live. */
struct bp_cached {
	uint64_t handle;
	void *data;
};

/*
 * Takes 1 to `n` buffers, and returns how many. Only the first has the whole reach, so that filling
 * a cache never grows the pool or marks a chunk. -ENOMEM: the arena has no room. -ENOSPC: the file
 * system or the host has none for the records. -EUCLEAN.
 */
int bp_arena_take(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
		  struct bp_cached *buffers, unsigned n);
