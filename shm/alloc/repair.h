#pragma once

#include "shm/alloc/locked.h"

/*
 * Rebuilds an arena's maps, bitmaps and lists from its records. It reads none of the old ones, and
 * the lock stays the dead holder's or the caller's throughout, so it can be killed and run again.
 */
void bp_rebuild(const struct bp_locked *locked);

/* The same after a death or damage, which the pool counts. */
void bp_repair(const struct bp_locked *locked);

/* Rebuilds one chunk of the arena that is in none of its lists. */
void bp_repair_chunk(const struct bp_locked *locked, uint32_t number);
