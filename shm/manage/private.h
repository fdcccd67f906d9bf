/* A region in private memory whose owner is its own committer: for replay, the heap and tests. */
#pragma once

#include "shm/manage/committer.h"
#include "shm/region/buffer.h"

/* Makes a private region and its committer. Free it with bp_region_unmap(). */
int bp_private_init(struct bp_region *region, struct bp_committer *committer,
		    const struct bp_shape *shape);

/*
 * Call it in the child of a fork. The child gets a new token, so that it can take over the locks
 * that the parent's other threads held.
 */
void bp_private_forked(struct bp_region *region);

/*
 * Allocate and free with one thread, arena 0, no cache and no spare. That gives exactly Netty's
 * placements: a chunk is committed when Netty would need one, and returned when Netty would drop
 * one. The committer counts those bytes.
 */
int bp_private_alloc(struct bp_committer *committer, uint64_t size, struct bp_buffer *buffer);
int bp_private_free(struct bp_committer *committer, uint64_t handle);
