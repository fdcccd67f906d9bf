/* An arena's chunks: Netty's six lists by usage, and the page runs taken from them. */
#pragma once

#include "shm/alloc/locked.h"
#include "shm/alloc/runs.h"

/* How far an allocation may look. From BP_REACH_LISTS on, each includes the one before. */
enum bp_reach {
	/* Only the arena's chunks that are marked for small buffers; see gather.h. */
	BP_REACH_GATHERED,
	BP_REACH_LOWEST, /* the arena's lowest chunk with room, or a spare below that */
	BP_REACH_LISTS, /* the arena's chunks; under buddy, the lists that Netty tries */
	BP_REACH_SPARE, /* then a spare chunk */
	BP_REACH_ALL, /* then the lists that Netty skips for this size */
};

/* Takes 1 to `n_runs` runs for this class; false if there is none. */
bool bp_chunks_take(const struct bp_locked *locked, const struct bp_class *spec,
		    enum bp_reach reach, uint32_t n_runs, struct bp_extent *extent);

/* Takes one particular run; false if it is not free. */
bool bp_chunks_reserve(const struct bp_locked *locked, uint32_t chunk, uint32_t page,
		       uint32_t n_pages);

/*
 * Frees runs. A chunk that falls empty out of Netty's list q000 turns spare, and is then no longer
 * the arena's.
 */
void bp_chunks_give(const struct bp_locked *locked, const struct bp_extent *extent);

/* Puts a chunk that is in no list into the lowest one that its usage fits. */
void bp_chunks_enter(const struct bp_locked *locked, uint32_t chunk);

/* Turns a chunk spare if it is empty. Returns whether it did. */
bool bp_chunks_give_up(const struct bp_locked *locked, uint32_t chunk);

/* For the committer: takes a chunk that holds no buffer from the arena, and leaves it CHANGING. */
void bp_chunks_hand_over(const struct bp_locked *locked, uint32_t chunk);

/* How much of a chunk is in use, in percent, rounded as Netty does. */
unsigned bp_chunk_usage(const struct bp_region *region, uint32_t chunk);

bool bp_list_fits(enum bp_list_id list, unsigned usage);

/*
 * Policy packed also sorts an arena's chunks by their longest free run, their gap. A request goes
 * to the chunk whose gap it fits most tightly, which keeps the long gaps for long runs.
 *
 * This gives the list for a gap; there are sixteen lists for each doubling. Each class's run length
 * is the lower bound of some list, so every chunk in that list fits the run.
 */
static inline uint32_t bp_gap_list(uint32_t n_pages)
{
	const unsigned magnitude = bp_log2(n_pages | 16);

	return BP_MIN(((magnitude - 4) << 4) + (n_pages >> (magnitude - 4)), BP_GAP_LISTS - 1);
}
