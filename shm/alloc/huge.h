/*
 * Reusing a released huge buffer, with no lock and no request to the daemon.
 *
 * A released huge buffer stays committed for a while, with its word PENDING. Its *extent* is all
 * the memory behind it. It can be reused for any size that needs the same number of chunks and at
 * least half of the extent. The part of the extent beyond the new capacity is *slack*. The chunk
 * table, which older clients read, has only the capacity. The extent is stored in `extent_bytes`
 * (memory-table.h). A client reuses a buffer in four steps:
 *
 *   1. Compare-and-swap the word from PENDING to CLOSING, with the client's slot. The daemon does
 *      the same before it decommits the buffer, so only one of the two wins.
 *   2. If the daemon is decommitting (*cutting*) the slack, or has cut so much that the size no
 *      longer fits, release the buffer again and give up.
 *   3. Write the new capacity. Each chunk that now holds more or less of the buffer gets a new
 *      epoch, because an io_uring has registered the chunk only up to the old capacity.
 *   4. Store the word as HELD.
 *
 * If the client dies after any step, the sweep releases the buffer again. The next client to reuse
 * it does all of step 3 anew.
 *
 * The daemon starts a cut only on a live buffer, but that may be released and reused during the
 * cut. So the daemon sets the flag `cutting_slack` and then loads the word, while a client changes
 * the word and then loads the flag. At least one of them sees what the other has written.
 */
#pragma once

#include "shm/region/memory-table.h"

static inline uint64_t bp_huge_index(const struct bp_region *region, uint32_t chunk)
{
	return bp_place_index(region, (struct bp_place){ chunk, 0, BP_HUGE_SLOT });
}

/* The state word of the huge buffer that starts at this chunk, or 0 if none does. */
uint64_t bp_huge_word(const struct bp_region *region, uint32_t chunk);

/* The bytes committed for the huge buffer that starts at this chunk. */
uint64_t bp_huge_extent(const struct bp_region *region, uint32_t chunk);

/* Whether a released huge buffer with this extent may be reused for this capacity. */
bool bp_huge_suits(const struct bp_region *region, uint64_t extent_bytes, uint64_t capacity);

/* Allocates `size` bytes by reusing a released huge buffer; false if none suits that size. */
bool bp_huge_reuse(struct bp_region *region, uint64_t size, uint64_t *handle);

/* Whether bp_huge_reuse() would find a buffer now. */
bool bp_huge_any_reusable(const struct bp_region *region, uint64_t size);

/* Whether a huge buffer that the caller has just allocated has new pages, which are zero. */
bool bp_huge_is_fresh(const struct bp_region *region, uint64_t handle);

/* Tells the daemon that a huge buffer has turned PENDING. */
void bp_huge_announce(struct bp_region *region);
