#include "shm/alloc/freeing.h"

void bp_freeing_finish(struct bp_freeing *freeing)
{
	bp_freeing_count_slots(freeing);
	if (freeing->extent.n_runs > 0)
		bp_chunks_give(freeing->locked, &freeing->extent);
	freeing->extent.n_runs = 0;
}

bool bp_freeing_add_if_empty(struct bp_freeing *freeing, struct bp_place place)
{
	const struct bp_region *region = freeing->locked->region;

	bp_freeing_count_slots(freeing);

	const unsigned size_class = bp_once(bp_place_page(region, place)->size_class);
	const struct bp_class *spec = &region->classes.table[size_class];
	if (spec->kind != BP_KIND_SUBPAGE || !bp_place_fits(region, place, size_class) ||
	    !bp_subpages_give_up(freeing->locked, place, size_class))
		return false;
	bp_freeing_add_run(freeing, place, spec->n_pages);
	return true;
}
