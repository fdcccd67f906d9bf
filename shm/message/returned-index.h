/*
 * The index of returned jobs. It finds those that did not fit into a channel's hints (returned.h),
 * in a time that depends neither on their number nor on what else the pool holds.
 *
 * The pool's state words are grouped into *leaves* of 16. A channel has a tree of nodes over those.
 * A node is serial:32 | mask:32, and a bit of its mask says that the child may have a returned job.
 *
 *   mark    for each level, from the leaf up: set the child's bit and raise the serial number
 *   prune   1. read a node
 *           2. see that the child is empty
 *           3. compare-and-swap the node, to clear the child's bit
 *
 * The invariant: once a job has been marked, every node above it has its bit set until the job is
 * taken. If a job arrives after step 2 of a prune, its mark either makes step 3 fail, or comes
 * later and sets the bit again. So a process that stops or dies while it prunes hides nothing. One
 * that dies while it marks is like one that dies before its hint, and the sweep marks the job
 * again.
 *
 * To save address space, channels whose numbers are equal modulo 128 share a tree.
 *
 * tests/model/returned-index.pml checks this protocol.
 */
#pragma once

#include "shm/message/destination.h"

#define BP_INDEX_TREES 128U

/* The extension's table BP_TABLE_RETURNED_INDEX. The daemon populates it up to `nodes`. */
struct bp_returned_index {
	/* Set if a job could not be marked, on a full disk. The daemon clears it when it starts. */
	alignas(128) _Atomic uint32_t is_incomplete;
	alignas(128) _Atomic uint64_t roots[BP_INDEX_TREES];
	_Atomic uint64_t nodes[]; /* the other levels, from the lowest up; in each, tree by tree */
};

size_t bp_returned_index_bytes(const struct bp_region *region);

/* NULL for a connection that was made under a daemon without BP_CAP_JOBS. */
static inline struct bp_returned_index *bp_returned_index(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_RETURNED_INDEX];
}

/* Whether every returned job without a hint is in the index. Older clients mark none. */
static inline bool bp_returned_index_is_complete(const struct bp_region *region)
{
	return bp_clients_all_have(region, BP_CAP_JOBS) && bp_returned_index(region) &&
	       !atomic_load(&bp_returned_index(region)->is_incomplete);
}

void bp_returned_index_mark(const struct bp_region *region, uint32_t channel, bp_word_id word_id);

/* Whether a search should end at this returned job. */
typedef bool bp_index_visit_fn(void *context, const struct bp_staged *job);

/*
 * Visits the returned jobs in the channel's tree, which may include jobs of other channels, until
 * `visit` returns true. Returns whether it did. The search starts at `*cursor`, which may have any
 * value, and wraps round. From 0, it visits no job twice. It leaves the cursor at the job where it
 * ended.
 */
bool bp_returned_index_search(const struct bp_region *region, uint32_t channel, uint64_t *cursor,
			      bp_index_visit_fn *visit, void *context);

/* For audits: whether a search would reach this word. */
bool bp_returned_index_reaches(const struct bp_region *region, uint32_t channel,
			       bp_word_id word_id);
