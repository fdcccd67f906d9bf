/*
 * Subpages: runs cut into equal slots. Each class has a list of those with room, and a subpage is
 * in it exactly while it has a free slot.
 */
#pragma once

#include "shm/locked.h"

/* Cuts a run whose page already has its class, and puts it at the front of that list. */
void bp_subpages_cut(const struct bp_locked *locked, struct bp_place place, unsigned size_class);

/* A slot of the list's first subpage. -ENOMEM if the list is empty. */
int bp_subpages_take(const struct bp_locked *locked, unsigned size_class, struct bp_place *place);

/* Marks one particular free slot as used. */
void bp_subpages_reserve(const struct bp_locked *locked, struct bp_place place,
			 unsigned size_class);

/* True if the subpage has left its list, empty, and its run is to be given back. */
bool bp_subpages_give(const struct bp_locked *locked, struct bp_place place, unsigned size_class);

/* The same for an empty subpage that was kept for being alone in its list. */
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
