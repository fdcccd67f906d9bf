/*
 * A region in one process's private memory, which commits its own chunks with no daemon. It serves
 * `bufpool replay`, the pooled heap and tests.
 */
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
 * These two allocate and free for a single thread, in arena 0, with no thread cache and no spare
 * chunk. Buffers are then placed exactly as Netty's allocator places them, and a chunk is committed
 * and decommitted when Netty's would be, so that the two can be compared.
 */
int bp_private_alloc(struct bp_committer *committer, uint64_t size, struct bp_buffer *buffer);
int bp_private_free(struct bp_committer *committer, uint64_t handle);
