/*
 * Cells: the state words of a shared buffer's further holders, in a hash table for each chunk. A
 * cell is one word, so it needs no allocation or link that a death could leave half done.
 *
 * A buffer's cells lie in the first n_probes cache lines of a sequence that follows from its
 * record's index. The first lines come from a small part of the table and later ones from ever
 * more of it, so that the table is resident only as far as it is needed.
 */
#pragma once

#include "shm/region/region.h"

/* The tag that the cells of this record carry. */
uint64_t bp_cell_tag(const struct bp_region *region, uint64_t index);

/* The index of the record that a cell's word belongs to. */
uint64_t bp_cell_record(const struct bp_region *region, uint64_t cell, uint64_t word);

/* Puts a word into a free cell of this record. -EOVERFLOW or -ENOSPC. */
int bp_cells_add(struct bp_region *region, uint64_t index, uint64_t word, uint64_t *cell);

/* The record's first cell whose word equals `pattern` under `mask`; 0 if none, else the word. */
uint64_t bp_cells_find(const struct bp_region *region, uint64_t index, uint64_t mask,
		       uint64_t pattern, uint64_t *cell);

/* Whether a search would reach this cell. */
bool bp_cells_reach(const struct bp_region *region, uint64_t index, uint64_t cell);
