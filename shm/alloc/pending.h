/*
 * Releasing without the arena's lock. The PENDING word is the release; three hints then lead the
 * next lock holder to it: the page, the chunk, the arena. They are set in that order and cleared
 * in the other. A sweep sets them again for a process that died in between.
 */
#pragma once

#include "shm/alloc/allocation.h"

/* Releases an unshared record if its word still reads `word`; whether it did. */
bool bp_pending_add(struct bp_region *region, uint64_t index, uint64_t word);

void bp_pending_hint(struct bp_region *region, uint64_t index);

/* Hints for many PENDING words, with one atomic operation for all that lie near each other. */
struct bp_pending_hints {
	struct bp_region *region;
	uint64_t last_index;
	uint64_t pages; /* not yet hinted, in the word of the bitmap that `last_index` belongs to */
};

void bp_pending_hints_add(struct bp_pending_hints *hints, uint64_t index);
void bp_pending_hints_finish(struct bp_pending_hints *hints);

/* Frees all that the hints lead to. */
void bp_pending_free(const struct bp_locked *locked);

/*
 * The same if the arena's lock is free, but up to `n` buffers of one class stay in their places,
 * and are cached under the caller. Returns how many. It spares a producer from freeing and
 * allocating again every buffer that its consumer releases.
 */
unsigned bp_pending_recycle(struct bp_region *region, uint32_t arena, unsigned size_class,
			    struct bp_cached *buffers, unsigned n);
