#include "shm/alloc/holes.h"

#include "shm/alloc/arena.h"
#include "shm/alloc/pending.h"
#include "shm/sync/killpoint.h"

static uint64_t run_index(const struct bp_region *region, uint32_t chunk, uint32_t page)
{
	return bp_place_index(region, (struct bp_place){ chunk, page, 0 });
}

uint32_t bp_hole_at(const struct bp_region *region, uint32_t chunk, uint32_t page)
{
	const struct bp_place place = { chunk, page, 0 };
	const struct bp_record *record = &region->records[run_index(region, chunk, page)];

	if (bp_page_n_records(region, place) == 0 || !bp_word_is_hole(atomic_load(&record->word)))
		return 0;

	const unsigned size_class = bp_load_relaxed(&record->size_class);
	return bp_place_fits(region, place, size_class) ? region->classes.table[size_class].n_pages
							: 0;
}

static void map(const struct bp_region *region, uint32_t chunk, uint32_t page, uint32_t n_pages,
		bool is_hole)
{
	_Atomic uint64_t *bits = bp_chunk_hole_map(region, chunk);

	for (const uint32_t end = page + n_pages; page < end; page++) {
		if (is_hole)
			bp_bits_set(bits, page);
		else
			bp_bits_clear(bits, page);
	}
}

void bp_holes_recount(const struct bp_region *region, uint32_t chunk)
{
	const bool in_arena = bp_owner_is_arena(region, bp_chunk_owner(region, chunk));
	uint32_t n_hole_pages = 0;

	for (uint32_t page = 0; page < region->n_pages;) {
		const uint32_t n_pages = in_arena ? bp_hole_at(region, chunk, page) : 0;

		map(region, chunk, page, BP_MAX(n_pages, 1), n_pages > 0);
		n_hole_pages += n_pages;
		page += BP_MAX(n_pages, 1);
	}
	atomic_store(&bp_chunk_memory(region, chunk)->n_hole_pages, n_hole_pages);
}

bool bp_holes_next_free(const struct bp_locked *locked, uint32_t chunk, bool holes_too,
			struct bp_pages *pages)
{
	const struct bp_region *region = locked->region;
	const struct bp_page *descriptions = bp_chunk_pages(region, chunk);
	uint32_t page = pages->end;

	for (pages->start = page; page < region->n_pages;) {
		const unsigned size_class = bp_read_once(descriptions[page].size_class);
		const bool is_free =
			size_class == 0 || (holes_too && bp_hole_at(region, chunk, page) > 0);

		if (!is_free && page > pages->start)
			break;
		page += BP_MAX(region->classes.table[size_class].n_pages, 1);
		if (!is_free)
			pages->start = page;
	}
	pages->end = BP_MIN(page, region->n_pages);
	return pages->start < pages->end;
}

uint64_t bp_holes_cover(const struct bp_region *region, uint32_t chunk, uint32_t range_start,
			struct bp_pages *pages)
{
	const struct bp_pages wanted = *pages;
	uint64_t n_hole_pages = 0;

	for (uint32_t page = range_start; page < wanted.end;) {
		const uint32_t n_pages = bp_hole_at(region, chunk, page);

		if (n_pages > 0 && page + n_pages > wanted.start) {
			pages->start = BP_MIN(pages->start, page);
			pages->end = BP_MAX(pages->end, page + n_pages);
			n_hole_pages += n_pages;
		}
		page += BP_MAX(n_pages, 1);
	}
	return n_hole_pages << region->page_shift;
}

bool bp_holes_find_run(struct bp_region *region, uint32_t chunk, uint32_t n_pages,
		       uint64_t room_bytes, struct bp_pages *place)
{
	const uint32_t arena = bp_chunk_arena(region, chunk);
	const uint32_t n_hole_pages = atomic_load(&bp_chunk_memory(region, chunk)->n_hole_pages);
	const uint32_t alignment = region->packed ? 1 : 1U << bp_log2_up(n_pages);
	struct bp_locked locked;
	bool found = false;

	if (arena >= region->n_arenas || n_hole_pages == 0 ||
	    n_hole_pages + bp_load_relaxed(&region->chunks[chunk].n_free_pages) < n_pages ||
	    bp_arena_lock(&locked, region, arena, BP_WAIT_BRIEF) < 0)
		return false;

	for (struct bp_pages free = { 0 }; !found && bp_locked_owns(&locked, chunk) &&
					   bp_holes_next_free(&locked, chunk, true, &free);) {
		place->start = (uint32_t)bp_align_up(free.start, alignment);
		place->end = place->start + n_pages;
		found = place->end <= free.end &&
			bp_holes_cover(region, chunk, free.start, place) <= room_bytes;
	}
	bp_arena_unlock(&locked);
	return found;
}

/*
 * The length of the first hole to cut from these pages. A hole is a power of two of pages and is
 * aligned to its length, so this is the largest such length that fits, up to `n_longest`.
 */
static uint32_t first_hole(struct bp_pages pages, uint32_t n_longest)
{
	uint32_t n_pages = n_longest;

	while (pages.start % n_pages || pages.start + n_pages > pages.end)
		n_pages /= 2;
	return n_pages;
}

static void record(const struct bp_region *region, uint32_t chunk, uint32_t page, uint32_t n_pages)
{
	struct bp_page *description = &bp_chunk_pages(region, chunk)[page];
	struct bp_record *record = &region->records[run_index(region, chunk, page)];
	const uint8_t size_class =
		(uint8_t)bp_class_of(&region->classes, (uint64_t)n_pages << region->page_shift);
	const uint64_t word = atomic_load(&record->word);

	if (atomic_load(&description->n_records) == 0)
		atomic_store(&description->n_records, 1);
	description->size_class = size_class;
	bp_store_relaxed(&record->size_class, size_class);
	atomic_store(&record->word,
		     bp_word_hole(word ? word : bp_chunk_first_tag(&region->chunks[chunk])));
	BP_KILL_POINT("hole.recorded");
	map(region, chunk, page, n_pages, true);
	atomic_fetch_add(&bp_chunk_memory(region, chunk)->n_hole_pages, n_pages);
}

bool bp_holes_make(const struct bp_locked *locked, uint32_t chunk, struct bp_pages pages,
		   uint32_t n_longest)
{
	while (pages.start < pages.end) {
		const uint32_t n_pages = first_hole(pages, n_longest);

		if (!bp_chunks_reserve(locked, chunk, pages.start, n_pages)) {
			bp_locked_damage(locked, "a chunk's map and its pages differ");
			return false;
		}
		record(locked->region, chunk, pages.start, n_pages);
		pages.start += n_pages;
	}
	return true;
}

void bp_holes_record(const struct bp_region *region, uint32_t chunk, struct bp_pages pages,
		     uint32_t n_longest)
{
	while (pages.start < pages.end) {
		const uint32_t n_pages = first_hole(pages, n_longest);

		record(region, chunk, pages.start, n_pages);
		pages.start += n_pages;
	}
}

void bp_hole_release(struct bp_region *region, uint32_t chunk, uint32_t page, uint32_t n_pages)
{
	struct bp_chunk_memory *memory = bp_chunk_memory(region, chunk);
	const uint64_t index = run_index(region, chunk, page);

	/*
	 * Raise `n_recommits` before clearing the hole's bits. A ring that registered this chunk
	 * with io_uring earlier does not have the new pages, and learns so from that count
	 * (client/core/span.c). In the other order, the ring could see no hole and an unchanged
	 * count, and use its old registration for the new pages.
	 */
	atomic_fetch_add(&memory->n_recommits, 1);
	map(region, chunk, page, n_pages, false);
	atomic_fetch_sub(&memory->n_hole_pages, n_pages);
	BP_KILL_POINT("hole.unmapped");
	bp_pending_add(region, index, atomic_load(&region->records[index].word));
}
