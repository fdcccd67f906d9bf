/* Finding a place for one buffer, in a subpage or as a run, and freeing it again. */
#pragma once

#include "shm/chunks.h"

/* The place's record exists afterwards, and is for the caller to fill. */
int bp_place_take(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
		  struct bp_place *place);

/* Makes a record free, with the generation of `tagged`, and then its place. */
void bp_place_free(const struct bp_locked *locked, uint64_t index, uint64_t tagged);

/* Gives back the run of an empty subpage that starts here; whether there was one. */
bool bp_place_free_empty(const struct bp_locked *locked, struct bp_place place);

/* Whether a buffer of this class can be at this place at all. */
static inline bool bp_place_fits(const struct bp_region *region, struct bp_place place,
				 unsigned size_class)
{
	const struct bp_class *spec = &region->classes.table[size_class];

	return place.slot < spec->n_slots && place.page + spec->n_pages <= region->n_pages;
}
