/*
 * Cells: the state words of a shared buffer's further holders, in a hash table for each chunk. A
 * cell is one word, so it needs no allocation or link that a death could leave half done.
 *
 * Hashing a record's index gives a sequence of cache lines in that table, and the buffer's cells
 * lie in the first `n_probes` of them. The first line of every sequence is in a small part of the
 * table, and each later one in a larger part, so that little of the table is resident while buffers
 * have few holders. The sequence is part of format 1.
 *
 * While a buffer has few lines, searches go through them in order. With many lines, that would cost
 * each holder time in proportion to the number of holders. So a holder remembers its last cell, a
 * new cell goes into the last line or a random one, and searches go in a random order, which soon
 * meets a match if there are many.
 */
#pragma once

#include "shm/region/region.h"

/* The top 24 bits of every cell of this record. They identify the record, not a generation. */
uint64_t bp_cell_tag(const struct bp_region *region, uint64_t index);

/* The index of the record that a cell's word belongs to. */
uint64_t bp_cell_record(const struct bp_region *region, uint64_t cell, uint64_t word);

/*
 * Puts a word into a free cell of this record. Sets `cell`, and sets `probe` to the position of the
 * cell's cache line among the record's lines. Fails with -EOVERFLOW or -ENOSPC.
 */
int bp_cells_add(struct bp_region *region, uint64_t index, uint64_t word, uint64_t *cell,
		 uint32_t *probe);

/* Finds a cell of the record whose word equals `pattern` under `mask`. Returns the word, or 0. */
uint64_t bp_cells_find(const struct bp_region *region, uint64_t index, uint64_t mask,
		       uint64_t pattern, uint64_t *cell);

/* As bp_cells_find(), but it looks only at the cell that bp_cells_remember() noted. */
uint64_t bp_cells_recall(const struct bp_region *region, uint64_t index, uint64_t mask,
			 uint64_t pattern, uint64_t *cell);

/* Prefetches the cache line in which the record's first cells lie. */
void bp_cells_prefetch(const struct bp_region *region, uint64_t index);

/*
 * How many bytes of each chunk's cell table are allocated in advance in a backing file, so that
 * buffers can still be retained when the file system is full. These bytes cover the first three
 * cache lines of every record's cells. They cover fewer if three would exceed 1/16 of a chunk's
 * size.
 */
size_t bp_cells_reserved_bytes(const struct bp_region *region);

#define BP_CELLS_FEW_LINES 4U

static inline bool bp_cells_are_many(const struct bp_region *region, uint64_t index)
{
	return atomic_load(&region->records[index].n_probes) > BP_CELLS_FEW_LINES;
}

static inline unsigned bp_cell_hint_of(uint64_t index)
{
	return (unsigned)(index * UINT64_C(0x9e3779b97f4a7c15) >> 32) % BP_CELL_HINTS;
}

/* Notes the cell in which this process has just gained a reference, for bp_cells_recall(). */
static inline void bp_cells_remember(struct bp_region *region, uint64_t index, bp_word_id word_id)
{
	if (word_id & BP_WORD_ID_CELL)
		bp_store_relaxed(&region->cell_hints[bp_cell_hint_of(index)].cell,
				 (word_id & BP_INDEX_MASK) + 1);
}

static inline uint32_t bp_word_n_references(uint64_t word)
{
	const enum bp_state state = bp_word_state(word);

	return state == BP_STATE_HELD ? bp_word_value(word)
				      : bp_word_is_live(word) && state != BP_STATE_VACANT;
}

/* The references in all of a record's cells. */
uint64_t bp_cells_n_references(const struct bp_region *region, uint64_t index);

/* Whether `cell` lies in one of the cache lines that are searched for this record's cells. */
bool bp_cells_reach(const struct bp_region *region, uint64_t index, uint64_t cell);
