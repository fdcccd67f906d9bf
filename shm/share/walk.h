/*
 * Visits what a region holds, with no lock, in time that grows with the memory in use. Under load
 * the result is no snapshot: a word that changes meanwhile may be seen before or after.
 */
#pragma once

#include "shm/region/region.h"

/*
 * One state word that is neither free nor a hole's. A walk visits a buffer once for its record, and
 * once for each of its cells.
 */
struct bp_visited_word {
	bp_word_id word_id; /* has BP_WORD_ID_CELL for a further holder */
	uint64_t word; /* see bp_word_state(), bp_word_client_slot() and bp_word_channel() */
	uint64_t index; /* of the buffer's record */
};

typedef void bp_walk_fn(void *context, const struct bp_visited_word *visited);

void bp_walk_records(const struct bp_region *region, uint32_t chunk, bp_walk_fn *visit,
		     void *context);
/* Visits the records of pages `first` to `end` - 1. `end` must not exceed the pages in a chunk. */
void bp_walk_pages(const struct bp_region *region, uint32_t chunk, uint32_t first, uint32_t end,
		   bp_walk_fn *visit, void *context);
void bp_walk_cells(const struct bp_region *region, uint32_t chunk, bp_walk_fn *visit,
		   void *context);

/* Every chunk in rising order: its cells, then its records. */
void bp_walk(const struct bp_region *region, bp_walk_fn *visit, void *context);

/*
 * Whether a walk would reach this word, which must exist. Only damage hides a word that is in use.
 */
bool bp_walk_reaches(const struct bp_region *region, bp_word_id word_id);

/*
 * What a chunk adds to the committed bytes. Its holes do not count, and a huge buffer counts in
 * full at its first chunk.
 */
uint64_t bp_chunk_committed(const struct bp_region *region, uint32_t chunk);

struct bp_totals {
	uint64_t committed_bytes;
	uint64_t live_buffers;
	uint64_t live_bytes;
	uint64_t cached_bytes; /* `live_bytes` + `cached_bytes` never exceeds `committed_bytes` */
};

void bp_walk_totals(const struct bp_region *region, struct bp_totals *totals);
