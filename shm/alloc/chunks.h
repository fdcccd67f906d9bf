/*
 * Allocating runs of pages from an arena's chunks. The arena sorts its chunks into six lists by how
 * full they are, as Netty does. Policy buddy searches those lists in a fixed order that favours
 * well-filled chunks, so that the emptier ones can drain.
 */
#pragma once

#include "shm/alloc/locked.h"
#include "shm/alloc/runs.h"

/* Which chunks an allocation may use. Each value after BP_REACH_LISTS includes the one before. */
enum bp_reach {
	/* Only the arena's chunks that are marked for small buffers; see gather.h. */
	BP_REACH_GATHERED,
	/* The arena's lowest-numbered chunk with room, or a spare with a lower number. */
	BP_REACH_LOWEST,
	/*
	 * The arena's chunks. Policy buddy skips a list of chunks if even the emptiest chunk
	 * allowed in that list would be too full for the request.
	 */
	BP_REACH_LISTS,
	BP_REACH_SPARE, /* also a spare chunk */
	BP_REACH_ALL, /* also, as a last resort, the lists that BP_REACH_LISTS skips */
};

/* Allocates 1 to `n_runs` adjacent runs for a class, into `extent`. False if there is no room. */
bool bp_chunks_take(const struct bp_locked *locked, const struct bp_class *spec,
		    enum bp_reach reach, uint32_t n_runs, struct bp_extent *extent);

/* Takes one particular run; false if it is not free. */
bool bp_chunks_reserve(const struct bp_locked *locked, uint32_t chunk, uint32_t page,
		       uint32_t n_pages);

/*
 * Frees runs. If that empties the chunk, the chunk leaves the arena and becomes a spare. But a new
 * chunk that has never been a quarter full (list BP_QINIT) stays in the arena.
 */
void bp_chunks_give(const struct bp_locked *locked, const struct bp_extent *extent);

/* Adds a chunk that is in no list yet to the arena's lists, according to how full it is. */
void bp_chunks_enter(const struct bp_locked *locked, uint32_t chunk);

/* Turns a chunk spare if it is empty. Returns whether it did. */
bool bp_chunks_give_up(const struct bp_locked *locked, uint32_t chunk);

/*
 * Removes a chunk that holds no buffer from its arena, and sets its owner to CHANGING, so that the
 * committer gives it back to the kernel.
 */
void bp_chunks_hand_over(const struct bp_locked *locked, uint32_t chunk);

/* How much of a chunk is in use, in percent. It rounds up, but only a full chunk gives 100. */
unsigned bp_chunk_usage(const struct bp_region *region, uint32_t chunk);

bool bp_list_fits(enum bp_list_id list, unsigned usage);

/*
 * A chunk's *gap* is its longest free run. Policy packed sorts an arena's chunks into lists by gap,
 * and gives a request to the chunk with the smallest gap that fits. That keeps long gaps for long
 * runs.
 *
 * This function returns the list for a gap of `n_pages`. There are sixteen lists between one power
 * of two and the next. The run length of every size class is the lower bound of some list, so every
 * chunk in that list has room for such a run.
 */
static inline uint32_t bp_gap_list(uint32_t n_pages)
{
	const unsigned magnitude = bp_log2(n_pages | 16);

	return BP_MIN(((magnitude - 4) << 4) + (n_pages >> (magnitude - 4)), BP_GAP_LISTS - 1);
}
