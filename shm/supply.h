/*
 * Commits chunks and returns them to the kernel. One thread of one process does this for a
 * region: the daemon, or whoever owns a private one. It takes no lock. A chunk is CHANGING while
 * either is under way, and the next supplier returns such chunks.
 */
#pragma once

#include "shm/region.h"

struct bp_supply {
	struct bp_region *region;
	int fd; /* the region's file, or -1 for private memory; not owned */
	int data_fd; /* the huge-page file, or -1; not owned */
	uint64_t committed_bytes;
};

/* Finishes what a killed supplier left, and counts what is committed. */
void bp_supply_init(struct bp_supply *supply, struct bp_region *region, int fd, int data_fd);

/* Counts again and mends the hints, which a killed or wild client may have spoilt. */
void bp_supply_recount(struct bp_supply *supply);

/*
 * Returns released huge buffers, and makes sure that there is a spare chunk for an arena to take.
 * -ENOMEM: the budget or the machine has no room. -ENOSPC: the backing file system has none.
 */
int bp_supply_grow(struct bp_supply *supply);

/*
 * Returns released huge buffers, and commits a spare ahead of need if it can. Policy packed, which
 * is chosen to save memory, has none committed ahead: its clients wait for each chunk.
 */
void bp_supply_prepare(struct bp_supply *supply);

/*
 * Commits a buffer with memory of its own, giving up spares if it must, and leaves it cached
 * under the slot `holder`, which then claims it. Fails as above, or with -E2BIG or -EINVAL.
 */
int bp_supply_huge(struct bp_supply *supply, uint64_t size, unsigned holder, uint64_t *handle);

/* Returns released huge buffers. Cheap when there are none. */
void bp_supply_collect(struct bp_supply *supply);

/*
 * Returns the spare chunks, beyond the first `n_kept`, that no arena has taken for `age_ns` since
 * this call first saw them. The result is how many are left that are too young.
 */
unsigned bp_supply_shrink(struct bp_supply *supply, uint64_t age_ns, unsigned n_kept);
