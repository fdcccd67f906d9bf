#include "shm/alloc/free-batch.h"

void bp_free_batch_finish(struct bp_free_batch *batch)
{
	bp_free_batch_count_slots(batch);
	if (batch->extent.n_runs > 0)
		bp_chunks_give(batch->locked, &batch->extent);
	batch->extent.n_runs = 0;
}

bool bp_free_batch_add_if_empty(struct bp_free_batch *batch, struct bp_place place)
{
	const struct bp_region *region = batch->locked->region;

	bp_free_batch_count_slots(batch);

	const unsigned size_class = bp_read_once(bp_place_page(region, place)->size_class);
	const struct bp_class *spec = &region->classes.table[size_class];
	if (spec->kind != BP_KIND_SUBPAGE || !bp_place_fits(region, place, size_class) ||
	    !bp_subpages_give_up(batch->locked, place, size_class))
		return false;
	bp_free_batch_add_run(batch, place, spec->n_pages);
	return true;
}
