#include <string.h>

#include "shm/alloc/arena.h"
#include "shm/alloc/chunks.h"
#include "shm/alloc/holes.h"
#include "shm/alloc/runs.h"
#include "shm/alloc/subpages.h"
#include "shm/audit/auditor.h"

/* The size in words of the largest map of a chunk's pages: a buddy tree of order 14. */
#define MAP_WORDS_MAX ((2U << 14) / sizeof(uint64_t))

/*
 * How often the audit tries to lock an arena, with a pause in between. One try would not do,
 * because BP_WAIT_BRIEF fails at once if an earlier waiter has flagged the lock as stalled.
 */
#define LOCK_TRIES 100U

struct arena_audit {
	struct bp_auditor *auditor;
	struct bp_locked locked;
	uint32_t n_chunks; /* chunks that the arena owns */
	uint32_t n_with_room[BP_CLASSES]; /* for each class, the subpages that have a free slot */
};

/* Checks a page's records against its class and bitmap, and returns how many are in use. */
static uint32_t audit_records(const struct arena_audit *audit, struct bp_place place,
			      unsigned size_class)
{
	const struct bp_region *region = audit->locked.region;
	const struct bp_class *spec = &region->classes.table[size_class];
	const uint32_t n_records = bp_page_n_records(region, place);
	uint32_t n_used = 0;

	if (n_records < spec->n_slots)
		bp_auditor_fault(audit->auditor, "chunk %u page %u: has fewer records than slots",
				 place.chunk, place.page);
	for (; place.slot < n_records; place.slot++) {
		const struct bp_record *record = &region->records[bp_place_index(region, place)];
		const bool used = !bp_word_is_free(atomic_load(&record->word));
		const bool inside = place.slot < spec->n_slots;

		n_used += used;
		if (used && (!inside || bp_load_relaxed(&record->size_class) != size_class))
			bp_auditor_fault(
				audit->auditor,
				"chunk %u page %u slot %u: a record not of its page's class",
				place.chunk, place.page, place.slot);
		if (inside && spec->kind == BP_KIND_SUBPAGE &&
		    used != (*bp_place_bitmap(region, place) >> (place.slot % 64) & 1))
			bp_auditor_fault(
				audit->auditor,
				"chunk %u page %u slot %u: the bitmap and the record differ",
				place.chunk, place.page, place.slot);
	}
	return n_used;
}

/*
 * Audits a page. If a run starts there, marks it as used in `expected_map`, which the caller then
 * compares with the chunk's own map. Returns the run's length in pages, or 0.
 */
static uint32_t audit_page(struct arena_audit *audit, struct bp_place place, void *expected_map)
{
	const struct bp_region *region = audit->locked.region;
	const struct bp_page *page = bp_place_page(region, place);
	const unsigned size_class = bp_read_once(page->size_class);
	const struct bp_class *spec = &region->classes.table[size_class];
	const uint32_t n_used = audit_records(audit, place, size_class);

	if (size_class == 0)
		return 0;
	if (!bp_place_fits(region, place, size_class) ||
	    !bp_runs_reserve(region, expected_map, place.page, spec->n_pages)) {
		bp_auditor_fault(audit->auditor,
				 "chunk %u page %u: its run overlaps or has no class", place.chunk,
				 place.page);
		return 0;
	}

	if (spec->kind != BP_KIND_SUBPAGE) {
		if (n_used == 0)
			bp_auditor_fault(audit->auditor, "chunk %u page %u: a run with no buffer",
					 place.chunk, place.page);
		return spec->n_pages;
	}

	const uint32_t last_freed = bp_read_once(page->last_freed);
	place.slot = last_freed - 1;
	if (page->n_free + n_used != spec->n_slots ||
	    (last_freed && (last_freed > spec->n_slots ||
			    *bp_place_bitmap(region, place) >> (place.slot % 64) & 1)))
		bp_auditor_fault(audit->auditor, "chunk %u page %u: the subpage's counts are wrong",
				 place.chunk, place.page);
	audit->n_with_room[size_class] += page->n_free > 0;
	return spec->n_pages;
}

/* Checks the extension's map and count of holes against the records. */
static void audit_holes(const struct arena_audit *audit, uint32_t chunk)
{
	const struct bp_region *region = audit->locked.region;
	uint32_t n_hole_pages = 0, hole_end = 0;
	bool sound = true;

	if (!bp_memory_served(region))
		return;
	for (uint32_t page = 0; page < region->n_pages; page++) {
		if (page >= hole_end)
			hole_end = page + bp_hole_at(region, chunk, page);
		n_hole_pages += page < hole_end;
		sound &= bp_bits_test(bp_chunk_hole_map(region, chunk), page) == (page < hole_end);
	}
	if (!sound || n_hole_pages != atomic_load(&bp_chunk_memory(region, chunk)->n_hole_pages))
		bp_auditor_fault(audit->auditor,
				 "chunk %u (%u recommits): the map of holes and the records differ",
				 chunk, atomic_load(&bp_chunk_memory(region, chunk)->n_recommits));
}

static void audit_chunk(struct arena_audit *audit, uint32_t number)
{
	const struct bp_region *region = audit->locked.region;
	const struct bp_chunk *chunk = &region->chunks[number];
	uint64_t expected_map[MAP_WORDS_MAX];
	uint32_t n_free = region->n_pages;

	audit->n_chunks++;
	audit_holes(audit, number);
	bp_runs_reset(region, expected_map);
	for (uint32_t page = 0; page < region->n_pages; page++)
		n_free -= audit_page(audit, (struct bp_place){ number, page, 0 }, expected_map);

	if (memcmp(expected_map, bp_chunk_metadata(region, number), bp_runs_map_bytes(region)) != 0)
		bp_auditor_fault(audit->auditor, "chunk %u: the memory map and the pages differ",
				 number);
	if (bp_load_relaxed(&chunk->n_free_pages) != n_free ||
	    chunk->longest != bp_runs_longest(region, expected_map))
		bp_auditor_fault(audit->auditor, "chunk %u: its count of free pages is wrong",
				 number);
}

static bool belongs(const struct arena_audit *audit, enum bp_sorting sorting, uint32_t list,
		    uint32_t number)
{
	const struct bp_arena *arena = audit->locked.arena;
	const struct bp_chunk *chunk = &audit->locked.region->chunks[number];

	if (sorting == BP_BY_GAP)
		return chunk->gap_list == list && bp_gap_list(chunk->longest) == list &&
		       arena->gaps.filled[list / 64] >> (list % 64) & 1;
	return bp_load_relaxed(&chunk->list) == list &&
	       chunk->longest <= arena->lists[list].longest &&
	       bp_list_fits(list, bp_chunk_usage(audit->locked.region, number));
}

/*
 * Audits a list of chunks, and returns its length up to the first bad link. The walk cannot loop
 * for ever: a cycle would have a wrong `previous` link, and each of those is checked.
 */
static uint32_t audit_chunk_list(const struct arena_audit *audit, enum bp_sorting sorting,
				 uint32_t list, uint32_t link)
{
	const struct bp_region *region = audit->locked.region;
	const char *kind = sorting == BP_BY_GAP ? "gap" : "chunk";
	uint32_t n = 0;

	for (uint32_t previous = 0; link; n++) {
		if (!bp_locked_owns(&audit->locked, link - 1) || n > region->n_chunks ||
		    region->chunks[link - 1].links[sorting].previous != previous) {
			bp_auditor_fault(audit->auditor, "arena %u: %s list %u has a bad link",
					 audit->locked.number, kind, list);
			break;
		}
		if (!belongs(audit, sorting, list, link - 1))
			bp_auditor_fault(audit->auditor, "chunk %u: does not belong in %s list %u",
					 link - 1, kind, list);
		previous = link;
		link = bp_read_once(region->chunks[link - 1].links[sorting].next);
	}
	return n;
}

static void audit_chunk_lists(const struct arena_audit *audit)
{
	const struct bp_arena *arena = audit->locked.arena;
	uint32_t n_by_usage = 0, n_by_gap = 0;
	bool stray_bit = false;

	for (uint32_t list = 0; list < BP_LISTS; list++)
		n_by_usage += audit_chunk_list(audit, BP_BY_USAGE, list, arena->lists[list].first);
	for (uint32_t list = 0; list < BP_GAP_LISTS; list++) {
		n_by_gap += audit_chunk_list(audit, BP_BY_GAP, list, arena->gaps.first[list]);
		stray_bit |= !arena->gaps.first[list] &&
			     arena->gaps.filled[list / 64] >> (list % 64) & 1;
	}
	if (n_by_usage != audit->n_chunks)
		bp_auditor_fault(audit->auditor, "arena %u: its chunk lists miss a chunk",
				 audit->locked.number);
	if (stray_bit || n_by_gap != (audit->locked.region->packed ? audit->n_chunks : 0))
		bp_auditor_fault(audit->auditor, "arena %u: its gap lists are wrong",
				 audit->locked.number);
}

static bool subpage_list_sound(const struct arena_audit *audit, unsigned size_class)
{
	const struct bp_region *region = audit->locked.region;
	uint32_t link = bp_read_once(audit->locked.arena->subpages[size_class]), previous = 0;

	for (uint32_t n = 0; n < audit->n_with_room[size_class]; n++) {
		const struct bp_place place = bp_subpage_place(region, link);

		if (!link || !bp_locked_owns(&audit->locked, place.chunk))
			return false;

		const struct bp_page *page = bp_place_page(region, place);
		if (page->size_class != size_class || !page->n_free || page->previous != previous)
			return false;
		previous = link;
		link = bp_read_once(page->next);
	}
	return link == 0;
}

static bool lock_for_audit(struct arena_audit *audit, uint32_t arena)
{
	for (unsigned i = 0; i < LOCK_TRIES; i++) {
		if (bp_arena_lock(&audit->locked, audit->auditor->region, arena, BP_WAIT_BRIEF) ==
		    0)
			return true;
		bp_pause_ns(2 * BP_NS_PER_MS);
	}
	bp_auditor_fault(audit->auditor,
			 "arena %u: not audited: client %u keeps its lock (stopped?)", arena,
			 bp_token_slot(atomic_load(&audit->locked.arena->lock.word)));
	return false;
}

void bp_audit_arena(struct bp_auditor *auditor, uint32_t arena)
{
	const struct bp_region *region = auditor->region;
	struct arena_audit audit = { .auditor = auditor };

	if (!lock_for_audit(&audit, arena))
		return;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		if (bp_locked_owns(&audit.locked, chunk))
			audit_chunk(&audit, chunk);
	audit_chunk_lists(&audit);
	for (unsigned size_class = 0; size_class < BP_CLASSES; size_class++)
		if (!subpage_list_sound(&audit, size_class))
			bp_auditor_fault(auditor, "arena %u: the subpage list of class %u is wrong",
					 arena, size_class);
	bp_arena_unlock(&audit.locked);
}
