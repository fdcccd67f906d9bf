/*
 * How an arena keeps allocations out of holes. The daemon allocates a free run as any client would,
 * under the arena's lock, and writes a special state word (bp_word_hole()) into its record. To
 * every allocator, even one that knows nothing of holes, the run then looks in use, and a repair
 * preserves it. Releasing that record gives the pages back to the arena.
 *
 * A hole is a power of two of pages and is aligned to its length, so that it is a valid run under
 * both policies, buddy and packed.
 */
#pragma once

#include "shm/alloc/locked.h"
#include "shm/region/memory-table.h"

/* Pages from `start` up to `end` of one chunk. */
struct bp_pages {
	uint32_t start, end;
};

/* The length in pages of the hole that starts at this page, or 0. It reads the page's record. */
uint32_t bp_hole_at(const struct bp_region *region, uint32_t chunk, uint32_t page);

/* Rebuilds a chunk's map and count of holes from its records. It needs no lock. */
void bp_holes_recount(const struct bp_region *region, uint32_t chunk);

/*
 * Advances `pages` to the chunk's next range of free pages; false if there is none. The search
 * starts at `pages->end`, which must not lie inside a run. With `holes_too`, holes count as free.
 */
bool bp_holes_next_free(const struct bp_locked *locked, uint32_t chunk, bool holes_too,
			struct bp_pages *pages);

/* Turns free pages into holes of at most `n_longest` pages each. False if they were not free. */
bool bp_holes_make(const struct bp_locked *locked, uint32_t chunk, struct bp_pages pages,
		   uint32_t n_longest);

/* As bp_holes_make(), in a chunk that no arena owns yet: it writes the records, but no run map. */
void bp_holes_record(const struct bp_region *region, uint32_t chunk, struct bp_pages pages,
		     uint32_t n_longest);

/*
 * Gives a hole's pages back to their arena, after they have been committed again. It needs no lock.
 */
void bp_hole_release(struct bp_region *region, uint32_t chunk, uint32_t page, uint32_t n_pages);

/*
 * Widens the range `pages` so that it wholly includes every hole that it overlaps. Returns the
 * total bytes of those holes. The search for holes starts at page `range_start`, which must not be
 * in the middle of a hole.
 */
uint64_t bp_holes_cover(const struct bp_region *region, uint32_t chunk, uint32_t range_start,
			struct bp_pages *pages);

/*
 * Finds `n_pages` adjacent pages that are free or in holes. The holes among them must need no more
 * than `room_bytes` to commit. It takes the arena's lock. Returns false if there are no such pages,
 * if the lock is busy, or if the chunk has no holes.
 */
bool bp_holes_find_run(struct bp_region *region, uint32_t chunk, uint32_t n_pages,
		       uint64_t room_bytes, struct bp_pages *place);
