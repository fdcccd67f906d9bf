/*
 * Visits the state words of a region's buffers, with no lock. The time grows with the memory in
 * use. The result is not a snapshot: if a word changes during the walk, either value may be seen.
 */
#pragma once

#include "shm/region/region.h"

/*
 * A state word that a walk has found. Walks skip free words and the words of holes. A buffer is
 * visited once for its record, and once for each of its cells.
 */
struct bp_visited_word {
	bp_word_id word_id; /* BP_WORD_ID_CELL is set if the word is a cell */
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

/* Visits the chunks in ascending order. In each chunk it visits the cells, and then the records. */
void bp_walk(const struct bp_region *region, bp_walk_fn *visit, void *context);

/*
 * Whether a walk would visit this word; `word_id` must be valid. A walk misses a word that is in
 * use only if the region is damaged.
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
