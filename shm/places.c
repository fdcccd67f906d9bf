#include "shm/places.h"

#include "shm/killpoint.h"
#include "shm/subpages.h"

/* Makes the chunk's rows of records, and the bitmap words beside them, safe to write. */
static bp_noinline int add_rows(const struct bp_region *region, uint32_t chunk, uint32_t limit)
{
	const uint32_t old_limit = bp_peek(&region->record_limits[chunk]);
	const struct bp_record *first = &region->records[(uint64_t)chunk << region->record_shift];

	const int r =
		bp_region_populate(region, first + old_limit, (limit - old_limit) * sizeof(*first));
	if (r == 0)
		atomic_store(&region->record_limits[chunk], limit);
	BP_KILL_POINT("rows.added");
	return r;
}

static int take_run(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
		    struct bp_place *place)
{
	const struct bp_region *region = locked->region;
	const struct bp_class *spec = &region->classes.table[size_class];

	int r = bp_chunks_take(locked, spec, reach, place);
	if (r < 0)
		return r;

	const uint32_t limit = (((spec->n_slots - 1U) >> region->width_shift) + 1)
			       << region->row_shift;
	if (bp_unlikely(bp_peek(&region->record_limits[place->chunk]) < limit)) {
		r = add_rows(region, place->chunk, limit);
		if (r < 0) {
			bp_chunks_give(locked, *place, spec->n_pages);
			return r;
		}
	}

	struct bp_page *page = bp_place_page(region, *place);
	if (bp_peek(&page->n_records) < spec->n_slots)
		atomic_store_explicit(&page->n_records, spec->n_slots, memory_order_release);
	page->size_class = (uint8_t)size_class;
	BP_KILL_POINT("page.classed");
	return 0;
}

int bp_place_take(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
		  struct bp_place *place)
{
	if (locked->region->classes.table[size_class].kind != BP_KIND_SUBPAGE)
		return take_run(locked, size_class, reach, place);

	if (!locked->arena->subpages[size_class]) {
		const int r = take_run(locked, size_class, reach, place);

		if (r < 0)
			return r;
		bp_subpages_cut(locked, *place, size_class);
	}
	return bp_subpages_take(locked, size_class, place);
}

static void give_run(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	bp_place_page(locked->region, place)->size_class = 0;
	BP_KILL_POINT("page.unclassed");
	bp_chunks_give(locked, place, locked->region->classes.table[size_class].n_pages);
}

void bp_place_free(const struct bp_locked *locked, uint64_t index, uint64_t tagged)
{
	const struct bp_region *region = locked->region;
	const struct bp_place place = bp_index_place(region, index);
	struct bp_record *record = &region->records[index];
	const unsigned size_class = bp_peek(&record->size_class);

	atomic_store_explicit(&record->word, tagged & BP_TAG_MASK, memory_order_release);
	BP_KILL_POINT("free.recorded");

	if (bp_unlikely(bp_place_page(region, place)->size_class != size_class ||
			!bp_place_fits(region, place, size_class)))
		bp_locked_damage(locked, "a record whose class is not its page's");
	else if (region->classes.table[size_class].kind != BP_KIND_SUBPAGE ||
		 bp_subpages_give(locked, place, size_class))
		give_run(locked, place, size_class);
}

bool bp_place_free_empty(const struct bp_locked *locked, struct bp_place place)
{
	const unsigned size_class = bp_once(bp_place_page(locked->region, place)->size_class);

	if (locked->region->classes.table[size_class].kind != BP_KIND_SUBPAGE ||
	    !bp_place_fits(locked->region, place, size_class) ||
	    !bp_subpages_give_up(locked, place, size_class))
		return false;
	give_run(locked, place, size_class);
	return true;
}
