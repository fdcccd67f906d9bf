#pragma once

#include "shm/alloc/locked.h"

/*
 * Rebuilds an arena's maps, bitmaps and lists from its records. It reads none of the old ones, and
 * a caller that is killed leaves the lock to be inherited, so the lock's next holder starts again.
 */
void bp_rebuild(const struct bp_locked *locked);

/* As bp_rebuild(), after a death or damage. It also counts the repair. */
void bp_repair(const struct bp_locked *locked);

/* Rebuilds one chunk of the arena that is in none of its lists. */
void bp_repair_chunk(const struct bp_locked *locked, uint32_t number);
