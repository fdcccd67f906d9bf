/*
 * Releasing without the arena's lock. The PENDING word is the release; three hints then lead the
 * next lock holder to it: the page, the chunk, the arena. They are set in that order and cleared
 * in the other. A sweep sets them again for a process that died in between.
 */
#pragma once

#include "shm/alloc/locked.h"

/* Releases an unshared record if its word still reads `word`; whether it did. */
bool bp_pending_add(struct bp_region *region, uint64_t index, uint64_t word);

void bp_pending_hint(struct bp_region *region, uint64_t index);

/* Frees all that the hints lead to. */
void bp_pending_free(const struct bp_locked *locked);
