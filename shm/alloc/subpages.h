/*
 * Subpages: runs that are cut into equal slots. For each size class, an arena has a list of exactly
 * those subpages that have a free slot.
 */
#pragma once

#include "shm/alloc/locked.h"

/*
 * Cuts the run at `place` into free slots, and puts this new subpage at the front of its class's
 * list. The caller has already stored the class in the run's first page.
 */
void bp_subpages_cut(const struct bp_locked *locked, struct bp_place place, unsigned size_class);

/* The mask of the bits that stand for slots, in the bitmap word that starts at slot `first`. */
static inline uint64_t bp_subpage_word_mask(uint32_t n_slots, uint32_t first)
{
	return ~UINT64_C(0) >> (64 - BP_MIN(n_slots - first, 64));
}

/* As bp_subpages_cut(), but with every slot taken, so that the subpage joins no list. */
static inline void bp_subpages_cut_full(const struct bp_region *region, struct bp_place place,
					uint32_t n_slots)
{
	struct bp_page *page = bp_place_page(region, place);

	for (place.slot = 0; place.slot < n_slots; place.slot += 64)
		*bp_place_bitmap(region, place) = bp_subpage_word_mask(n_slots, place.slot);
	page->n_free = 0;
	page->last_freed = 0;
}

/*
 * Takes 1 to `n` slots from the first subpage in the class's list, which must not be empty. Bit i
 * of the result stands for slot `place->slot` + i. Returns 0 if the list is damaged.
 */
uint64_t bp_subpages_take(const struct bp_locked *locked, unsigned size_class, uint32_t n,
			  struct bp_place *place);

/* Marks one particular free slot as used. */
void bp_subpages_reserve(const struct bp_locked *locked, struct bp_place place,
			 unsigned size_class);

/*
 * Updates a subpage's free count and list after the caller has cleared the bits of `n` slots, the
 * last of them at `place`. True if the subpage is now empty and in no list: the caller must then
 * free its run.
 */
bool bp_subpages_give(const struct bp_locked *locked, struct bp_place place, unsigned size_class,
		      uint32_t n);

/*
 * If a subpage is empty, takes it out of its class's list and returns true. The caller must then
 * free its run. It does so even for the last subpage of a list, which bp_subpages_give() keeps.
 */
bool bp_subpages_give_up(const struct bp_locked *locked, struct bp_place place,
			 unsigned size_class);

static inline uint32_t bp_subpage_link(const struct bp_region *region, struct bp_place place)
{
	return (place.chunk << region->max_order | place.page) + 1;
}

static inline struct bp_place bp_subpage_place(const struct bp_region *region, uint32_t link)
{
	return (struct bp_place){ .chunk = (link - 1) >> region->max_order,
				  .page = (link - 1) & (region->n_pages - 1) };
}
