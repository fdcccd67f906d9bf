/* Allocating buffers in an arena, as slots of subpages or as runs, and writing their records. */
#pragma once

#include "shm/alloc/chunks.h"

/* A buffer whose word is CACHED under this client; bp_buffer_claim() makes it live. */
struct bp_cached {
	uint64_t handle;
	void *data;
};

/*
 * Takes 1 to `n` buffers, and returns how many. `reach` applies only to the first; the others come
 * from chunks that the arena already uses, so that filling a cache never grows the pool or marks a
 * chunk (gather.h). -ENOMEM: the arena has no room. -ENOSPC: the file system or the host has no
 * room for the records. -EUCLEAN: damage.
 */
int bp_arena_take(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
		  struct bp_cached *buffers, unsigned n);
