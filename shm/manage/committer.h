/*
 * Commits chunks and returns them to the kernel. One thread of one process does this for a
 * region: the daemon, or whoever owns a private one. It takes no lock. A chunk is CHANGING while
 * either is under way, and the next committer returns such chunks.
 *
 * The kernel takes about a second for each few GiB. So in a shared region no call commits or
 * returns more than a slice, or a chunk if that is larger, and the daemon serves others between.
 */
#pragma once

#include "shm/manage/backing.h"

/* A huge buffer on its way. It starts as zeros, and stays in place until it has ended. */
struct bp_commit {
	struct bp_commit *next;
	uint64_t bytes; /* 0 until it has a place */
	uint64_t done_bytes;
	uint32_t chunk;
	bool room_made; /* once, after the kernel had none */
};

struct bp_committer {
	struct bp_region *region;
	struct bp_backing backing;
	struct bp_commit *commits;
	uint64_t committed_bytes;
	uint64_t
		returning_bytes; /* of those; while it is not 0, bp_committer_decommit() has work */
};

/* Counts what is committed, and returns what a killed committer left. -1 stands for no file. */
void bp_committer_init(struct bp_committer *committer, struct bp_region *region, int fd,
		       int data_fd);

/* Goes on returning, counts again, and mends hints that a killed or wild client has spoilt. */
void bp_committer_decommit(struct bp_committer *committer);

/*
 * Returns released huge buffers, and makes sure that there is a spare chunk for an arena to take.
 * -ENOMEM: the budget or the machine has no room. -ENOSPC: the backing file system has none.
 */
int bp_committer_grow(struct bp_committer *committer);

/*
 * Returns released huge buffers, and commits a spare ahead of need if it can. Policy packed, which
 * is chosen to save memory, has none committed ahead: its clients wait for each chunk.
 */
void bp_committer_prepare(struct bp_committer *committer);

/*
 * Commits a buffer with memory of its own, giving up spares if it must, and leaves it cached
 * under the slot `client_slot`, which then claims it. Fails as above, or with -E2BIG or -EINVAL.
 */
int bp_committer_huge(struct bp_committer *committer, uint64_t size, unsigned client_slot,
		      uint64_t *handle);

/* One slice of the same. After -EINPROGRESS, call it again with the same arguments, or abandon. */
int bp_committer_huge_step(struct bp_committer *committer, struct bp_commit *commit, uint64_t size,
			   unsigned client_slot, uint64_t *handle);

/* Does nothing if the commit has ended, or never began. */
void bp_committer_abandon(struct bp_committer *committer, struct bp_commit *commit);

/* Returns released huge buffers. Cheap when there are none. */
void bp_committer_collect(struct bp_committer *committer);

/*
 * Returns the huge buffers that are unclaimed: those of `client_slot`, which may be 0, and those
 * that others have had time to claim. A client that still wants one asks again. True if any is
 * left.
 */
bool bp_committer_revoke(struct bp_committer *committer, unsigned client_slot);

/*
 * Returns the spare chunks, beyond the first `n_kept`, that no arena has taken for `age_ns` since
 * this call first saw them. The result is how many are left that are too young.
 */
unsigned bp_committer_shrink(struct bp_committer *committer, uint64_t age_ns, unsigned n_kept);
