/*
 * Releasing without the arena's lock. The PENDING word is the release; three hints then lead the
 * lock's next holder to it: the page, the chunk, the arena. They are set in that order and cleared
 * in the reverse order. A sweep sets them again for a process that died in between.
 */
#pragma once

#include "shm/alloc/allocation.h"

/* Releases an unshared record if its word still reads `word`. Returns whether it did. */
bool bp_pending_add(struct bp_region *region, uint64_t index, uint64_t word);

void bp_pending_hint(struct bp_region *region, uint64_t index);

/*
 * Batches the hints for many PENDING words, with one atomic operation for up to 64 adjacent pages.
 */
struct bp_pending_hints {
	struct bp_region *region;
	uint64_t last_index;
	/* Bits yet to be set, in the bitmap word that has the page of `last_index`. */
	uint64_t pages;
};

void bp_pending_hints_add(struct bp_pending_hints *hints, uint64_t index);
void bp_pending_hints_finish(struct bp_pending_hints *hints);

/* Frees every PENDING buffer that the arena's hints lead to. */
void bp_pending_free(const struct bp_locked *locked);

/*
 * As bp_pending_free(), if the arena's lock is free. But up to `n` buffers of this class are cached
 * under the caller instead of freed; it returns how many. This spares a producer from freeing and
 * allocating again every buffer that its consumer releases.
 */
unsigned bp_pending_recycle(struct bp_region *region, uint32_t arena, unsigned size_class,
			    struct bp_cached *buffers, unsigned n);
