/*
 * Freeing a batch of buffers. Each record is made FREE at once, but the arena's maps and counts are
 * updated only once for the slots of one subpage, and once for adjacent runs.
 *
 * The run freed last stays marked as used until another run is freed, or bp_free_batch_finish() is
 * called. Otherwise a chunk could fall empty, turn spare and go to another arena while the caller
 * is still walking its records.
 */
#pragma once

#include "shm/alloc/chunks.h"
#include "shm/alloc/subpages.h"
#include "shm/sync/killpoint.h"

/* A batch in progress. To begin one, set `locked` and zero the other fields. */
struct bp_free_batch {
	const struct bp_locked *locked;
	struct bp_place slot; /* the slot whose bit was cleared last in a subpage's bitmap */
	unsigned size_class; /* the class of that slot's subpage */
	uint32_t n_slots; /* slots freed in that subpage, and not yet added to its `n_free` */
	struct bp_extent extent; /* freed runs that the chunk's map still shows as used */
};

void bp_free_batch_finish(struct bp_free_batch *batch);

/* If an empty subpage starts at this page, frees its run and returns true. */
bool bp_free_batch_add_if_empty(struct bp_free_batch *batch, struct bp_place place);

static inline void bp_free_batch_add_run(struct bp_free_batch *batch, struct bp_place place,
					 uint32_t n_pages)
{
	struct bp_extent *extent = &batch->extent;
	const bool alike =
		extent->n_runs > 0 && extent->chunk == place.chunk && extent->n_pages == n_pages;

	bp_place_page(batch->locked->region, place)->size_class = 0;
	BP_KILL_POINT("page.unclassed");
	if (alike && place.page == extent->page + extent->n_runs * n_pages) {
		extent->n_runs++;
	} else if (alike && place.page + n_pages == extent->page) {
		extent->page = place.page;
		extent->n_runs++;
	} else {
		if (extent->n_runs > 0)
			bp_chunks_give(batch->locked, extent);
		*extent = (struct bp_extent){ place.chunk, place.page, n_pages, 1 };
	}
}

static inline void bp_free_batch_count_slots(struct bp_free_batch *batch)
{
	const struct bp_class *spec = &batch->locked->region->classes.table[batch->size_class];

	if (batch->n_slots > 0 &&
	    bp_subpages_give(batch->locked, batch->slot, batch->size_class, batch->n_slots))
		bp_free_batch_add_run(batch, batch->slot, spec->n_pages);
	batch->n_slots = 0;
}

static inline void bp_free_batch_add_slot(struct bp_free_batch *batch, struct bp_place place,
					  unsigned size_class)
{
	uint64_t *bitmap = bp_place_bitmap(batch->locked->region, place);
	const uint64_t bit = UINT64_C(1) << (place.slot % 64);

	if (bp_unlikely(!(*bitmap & bit))) {
		bp_locked_damage(batch->locked, "a subpage's bitmap");
		return;
	}
	if (place.page != batch->slot.page || place.chunk != batch->slot.chunk)
		bp_free_batch_count_slots(batch);
	*bitmap &= ~bit;
	batch->slot = place;
	batch->size_class = size_class;
	batch->n_slots++;
}

/*
 * Makes a record FREE, with the generation found in the state word `tagged`, and adds its slot or
 * run to the batch.
 */
static bp_always_inline void bp_free_batch_add(struct bp_free_batch *batch, uint64_t index,
					       uint64_t tagged)
{
	const struct bp_region *region = batch->locked->region;
	const struct bp_place place = bp_index_place(region, index);
	struct bp_record *record = &region->records[index];
	const unsigned size_class = bp_load_relaxed(&record->size_class);
	const struct bp_class *spec = &region->classes.table[size_class];

	atomic_store_explicit(&record->word, tagged & BP_TAG_MASK, memory_order_release);
	BP_KILL_POINT("free.recorded");

	if (bp_unlikely(bp_place_page(region, place)->size_class != size_class ||
			!bp_place_fits(region, place, size_class)))
		bp_locked_damage(batch->locked, "a record whose class is not its page's");
	else if (spec->kind == BP_KIND_SUBPAGE)
		bp_free_batch_add_slot(batch, place, size_class);
	else
		bp_free_batch_add_run(batch, place, spec->n_pages);
}
