#include "shm/alloc/allocation.h"

#include "shm/alloc/gather.h"
#include "shm/alloc/subpages.h"
#include "shm/sync/killpoint.h"

struct allocation {
	const struct bp_locked *locked;
	const struct bp_region *region;
	struct bp_class spec;
	uint8_t size_class;
	struct bp_cached *next, *end;
};

static uint32_t n_wanted(const struct allocation *allocation)
{
	return (uint32_t)(allocation->end - allocation->next);
}

/*
 * Makes a buffer CACHED under this client, and appends it to the result. The caller has already
 * marked its slot or run as used in the chunk's metadata.
 */
static bp_always_inline int record(struct allocation *allocation, uint32_t chunk, uint64_t index,
				   void *data)
{
	const struct bp_region *region = allocation->region;
	struct bp_record *record = &region->records[index];
	uint64_t word = bp_load_relaxed(&record->word);

	if (bp_unlikely(!bp_word_is_free(word)))
		return bp_locked_damage(allocation->locked,
					"a map that shows a used buffer as free");
	if (word == 0)
		word = bp_chunk_first_tag(&region->chunks[chunk]);

	bp_store_relaxed(&record->size_class, allocation->size_class);
	BP_KILL_POINT("take.classed");
	atomic_store_explicit(&record->word, word | region->slot_bits, memory_order_release);
	BP_KILL_POINT("take.cached");
	*allocation->next++ =
		(struct bp_cached){ bp_handle_make(word, allocation->spec.kind, index), data };
	return 0;
}

static bp_always_inline int take_slots(struct allocation *allocation)
{
	const struct bp_region *region = allocation->region;
	struct bp_place place = { 0 };
	uint64_t slots = bp_subpages_take(allocation->locked, allocation->size_class,
					  n_wanted(allocation), &place);
	const uint64_t first =
		bp_place_index(region, (struct bp_place){ place.chunk, place.page, 0 });
	uint8_t *data = bp_index_data(region, first, 0);
	int r = slots ? 0 : -EUCLEAN;

	for (; slots && r == 0; slots &= slots - 1) {
		const uint32_t slot = place.slot + (uint32_t)__builtin_ctzll(slots);

		r = record(allocation, place.chunk, first + bp_slot_index(region, slot),
			   data + (size_t)slot * allocation->spec.bytes);
	}
	return r;
}

/*
 * A chunk's records are laid out in rows (shm/region/region.h), and a subpage with more slots uses
 * more rows. This faults in the rows that `n_slots` slots need, so that writing their records
 * cannot raise SIGBUS.
 */
static int add_rows(const struct bp_region *region, uint32_t chunk, uint32_t n_slots)
{
	const uint32_t limit = (((n_slots - 1) >> region->width_shift) + 1) << region->row_shift;
	const uint32_t old_limit = bp_load_relaxed(&region->record_limits[chunk]);
	const struct bp_record *first = &region->records[(uint64_t)chunk << region->record_shift];

	if (bp_likely(old_limit >= limit))
		return 0;

	const int r =
		bp_region_populate(region, first + old_limit, (limit - old_limit) * sizeof(*first));
	if (r == 0)
		atomic_store(&region->record_limits[chunk], limit);
	BP_KILL_POINT("rows.added");

	/*
	 * Report -ENOSPC: to callers, -ENOMEM means a full arena, and they would add a chunk in
	 * vain.
	 */
	return r == -ENOMEM ? -ENOSPC : r;
}

static bp_always_inline void start_run(const struct allocation *allocation, struct bp_page *page)
{
	if (bp_load_relaxed(&page->n_records) < allocation->spec.n_slots)
		atomic_store_explicit(&page->n_records, allocation->spec.n_slots,
				      memory_order_release);
	page->size_class = allocation->size_class;
	BP_KILL_POINT("page.classed");
}

/*
 * Allocates all buffers in newly taken runs: one in each run, or every slot if they are subpages.
 */
static bp_always_inline int take_whole(struct allocation *allocation, struct bp_extent extent)
{
	const struct bp_region *region = allocation->region;
	struct bp_place place = { extent.chunk, extent.page, 0 };
	struct bp_page *page = bp_place_page(region, place);
	uint64_t first = bp_place_index(region, place);
	uint8_t *data = bp_index_data(region, first, 0);
	const size_t index_step = (size_t)extent.n_pages << region->width_shift;

	for (; extent.n_runs > 0; extent.n_runs--) {
		start_run(allocation, page);
		if (allocation->spec.kind == BP_KIND_SUBPAGE)
			bp_subpages_cut_full(region, place, allocation->spec.n_slots);
		for (uint32_t slot = 0; slot < allocation->spec.n_slots; slot++)
			if (record(allocation, place.chunk, first + bp_slot_index(region, slot),
				   data + (size_t)slot * allocation->spec.bytes) < 0)
				return -EUCLEAN;
		place.page += extent.n_pages;
		page += extent.n_pages;
		first += index_step;
		data += index_step * BP_KIB;
	}
	return 0;
}

static bp_always_inline int take_pages(struct allocation *allocation, enum bp_reach reach)
{
	const struct bp_class *spec = &allocation->region->classes.table[allocation->size_class];
	const uint32_t n_whole = n_wanted(allocation) / spec->n_slots;
	struct bp_extent extent;

	if (!bp_chunks_take(allocation->locked, spec, reach, BP_MAX(n_whole, 1), &extent))
		return -ENOMEM;

	const int r = add_rows(allocation->region, extent.chunk, spec->n_slots);
	if (r < 0) {
		bp_chunks_give(allocation->locked, &extent);
		return r;
	}
	if (n_whole > 0)
		return take_whole(allocation, extent);

	const struct bp_place place = { extent.chunk, extent.page, 0 };
	start_run(allocation, bp_place_page(allocation->region, place));
	bp_subpages_cut(allocation->locked, place, allocation->size_class);
	return 0;
}

int bp_arena_take(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
		  struct bp_cached *buffers, unsigned n)
{
	struct allocation allocation = {
		.locked = locked,
		.region = locked->region,
		.spec = locked->region->classes.table[size_class],
		.size_class = (uint8_t)size_class,
		.next = buffers,
		.end = buffers + n,
	};
	const bool is_gathered = bp_size_is_small(locked->region, allocation.spec.bytes) &&
				 bp_region_is_mixed(locked->region);
	const enum bp_reach later_reach = is_gathered ? BP_REACH_GATHERED : BP_REACH_LISTS;
	int r = 0;

	while (r == 0 && allocation.next < allocation.end) {
		if (allocation.spec.kind == BP_KIND_SUBPAGE && locked->arena->subpages[size_class])
			r = take_slots(&allocation);
		else
			r = take_pages(&allocation,
				       allocation.next == buffers ? reach : later_reach);
	}
	return allocation.next > buffers ? (int)(allocation.next - buffers) : r;
}
