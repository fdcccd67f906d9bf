/*
 * Policy packed also sorts an arena's chunks by their longest free run, their gap. A request goes
 * to the chunk whose gap it fits most tightly, which keeps the long gaps for long runs. Under
 * buddy, these do nothing.
 */
#pragma once

#include "shm/alloc/locked.h"

/* Sixteen lists for each doubling. Every class's run is the shortest gap of some list. */
static inline uint32_t bp_gap_list(uint32_t n_pages)
{
	const unsigned magnitude = bp_log2(n_pages | 16);

	return BP_MIN(((magnitude - 4) << 4) + (n_pages >> (magnitude - 4)), BP_GAP_LISTS - 1);
}

void bp_gaps_join(const struct bp_locked *locked, uint32_t number);
void bp_gaps_leave(const struct bp_locked *locked, uint32_t number);

/* After a chunk's `longest` has changed. */
static inline void bp_gaps_update(const struct bp_locked *locked, uint32_t number)
{
	const struct bp_chunk *chunk = &locked->region->chunks[number];

	if (locked->region->packed && chunk->gap_list != bp_gap_list(chunk->longest)) {
		bp_gaps_leave(locked, number);
		bp_gaps_join(locked, number);
	}
}

/* A link to the chunk with the tightest gap for a run, or 0. */
uint32_t bp_gaps_find(const struct bp_locked *locked, uint32_t n_pages);
