/* A region in private memory whose owner is its own committer: for replay, the heap and tests. */
#pragma once

#include "shm/manage/committer.h"
#include "shm/region/buffer.h"

/* bp_region_unmap() ends it. */
int bp_private_init(struct bp_region *region, struct bp_committer *committer,
		    const struct bp_shape *shape);

/* In the child of a fork: whatever the parent's other threads held locked can now be inherited. */
void bp_private_forked(struct bp_region *region);

/*
 * One thread, arena 0, no cache and no spare: exactly Netty's placements, with a chunk committed
 * when it needs one and returned when it drops one. The committer counts those bytes.
 */
int bp_private_alloc(struct bp_committer *committer, uint64_t size, struct bp_buffer *buffer);
int bp_private_free(struct bp_committer *committer, uint64_t handle);
