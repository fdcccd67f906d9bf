#pragma once

#include "shm/alloc/locked.h"

/*
 * Rebuilds an arena's maps, bitmaps and lists from its records alone. If the caller is killed
 * half-way, whoever takes its lock over simply rebuilds them again.
 */
void bp_rebuild(const struct bp_locked *locked);

/* As bp_rebuild(), after a death or damage. It also counts the repair. */
void bp_repair(const struct bp_locked *locked);

/*
 * Rebuilds one chunk's metadata from its records, and adds the chunk to the arena's lists. The
 * arena must own the chunk, and not have it in a list yet.
 */
void bp_repair_chunk(const struct bp_locked *locked, uint32_t number);
