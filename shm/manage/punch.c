/* The part of a committer that turns free pages into holes. */
#include <string.h>

#include "shm/alloc/arena.h"
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

#define SLICE_NS (5 * BP_NS_PER_MS)

/*
 * Unless memory is short, the arenas may keep one chunk's worth of free pages unpunched, but at
 * most this many bytes. A lightly used pool then keeps its huge pages whole, and its clients need
 * not ask the daemon for memory after each pause.
 */
#define KEPT_FREE_BYTES_MAX (16 * BP_MIB)

/* The number of blocks in the largest possible chunk. */
#define BLOCKS_MAX (BP_GIB / BP_BLOCK_BYTES)

enum permission {
	PERMISSION_UNASKED,
	PERMISSION_GIVEN,
	PERMISSION_REFUSED,
};

/* The state of one slice, which is a few milliseconds of a pass that punches free pages. */
struct slice {
	struct bp_committer *committer;
	struct bp_punch_pass *pass;
	enum bp_patience patience;
	enum permission permission;
	uint64_t start_ns;
};

/*
 * Whether the committer may make holes now. Finding out costs system calls, so the answer is
 * fetched when it is first needed, and kept for the rest of the slice.
 */
static bool may_punch(struct slice *slice)
{
	if (slice->permission == PERMISSION_UNASKED)
		slice->permission = slice->committer->may_punch(slice->committer)
					    ? PERMISSION_GIVEN
					    : PERMISSION_REFUSED;
	return slice->permission == PERMISSION_GIVEN;
}

static uint32_t n_free_pages(const struct bp_region *region, uint32_t chunk)
{
	const uint32_t n_pages = bp_load_relaxed(&region->chunks[chunk].n_free_pages);

	return bp_chunk_arena(region, chunk) < region->n_arenas ? BP_MIN(n_pages, region->n_pages)
								: 0;
}

uint64_t bp_free_bytes(const struct bp_region *region)
{
	uint64_t n_pages = 0;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		n_pages += n_free_pages(region, chunk);
	return n_pages << region->page_shift;
}

/* Finds the next range of adjacent holes from pages->end on, as the chunk's records show them. */
static bool next_holes(const struct bp_region *region, uint32_t chunk, struct bp_pages *pages)
{
	const _Atomic uint64_t *map = bp_chunk_hole_map(region, chunk);

	for (uint32_t page = pages->end;
	     (page = bp_bits_next(map, region->n_pages, page)) < region->n_pages; page++) {
		uint32_t n_pages;

		*pages = (struct bp_pages){ page, page };
		while (pages->end < region->n_pages &&
		       (n_pages = bp_hole_at(region, chunk, pages->end)) > 0)
			pages->end += n_pages;
		if (pages->end > page)
			return true;
	}
	return false;
}

/*
 * Whether any of the chunk's holes still has memory. That happens if an io_uring pins the huge page
 * around a hole, or if a client without the extension fills a hole again.
 */
static bool holes_have_memory(const struct bp_committer *committer, uint32_t chunk)
{
	const unsigned shift = committer->region->page_shift;

	for (struct bp_pages pages = { 0 }; next_holes(committer->region, chunk, &pages);)
		if (bp_backing_has_data(&committer->backing, chunk, (uint64_t)pages.start << shift,
					(uint64_t)(pages.end - pages.start) << shift))
			return true;
	return false;
}

/*
 * Punches all the chunk's holes, changes its epoch so that io_urings register it again, and records
 * how the punch ended (steps 3 to 5 in committer.h). Old holes are punched too, which costs little
 * if they are empty.
 */
static void punch_holes(struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;
	const unsigned shift = region->page_shift;

	for (struct bp_pages pages = { 0 }; next_holes(region, chunk, &pages);)
		bp_backing_punch_data(&committer->backing, chunk, (uint64_t)pages.start << shift,
				      (uint64_t)(pages.end - pages.start) << shift);
	BP_KILL_POINT("hole.punched");
	bp_chunk_next_epoch(&region->chunks[chunk]);
	atomic_store(&bp_chunk_memory(region, chunk)->punch_state,
		     holes_have_memory(committer, chunk) ? BP_PUNCH_BLOCKED : BP_PUNCH_DONE);
	atomic_fetch_add(&bp_memory_table(region)->n_punches, 1);
}

void bp_committer_punch_again(struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;

	if (bp_chunk_hole_bytes(region, chunk) == 0 || !committer->may_punch ||
	    !committer->may_punch(committer))
		return;
	atomic_store(&bp_chunk_memory(region, chunk)->punch_state, BP_PUNCH_UNDER_WAY);
	punch_holes(committer, chunk);
}

void bp_committer_adopt_holes(struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;
	struct bp_chunk_memory *memory = bp_chunk_memory(region, chunk);

	bp_holes_recount(region, chunk);
	if (atomic_load(&memory->punch_state) == BP_PUNCH_UNDER_WAY)
		punch_holes(committer, chunk);
	else if (atomic_load(&memory->n_hole_pages) == 0)
		atomic_store(&memory->punch_state, BP_PUNCH_DONE);
}

/*
 * For each 2 MiB block of the chunk, notes the time if its free pages have changed since the last
 * call. are_idle() reads these times. To detect a change, this sums the generations in the free
 * pages' records. Every release changes a generation, so the sum reveals even a buffer that was
 * allocated and released between two calls.
 */
static void note_activity(const struct bp_locked *locked, uint32_t chunk, uint64_t now_ns)
{
	const struct bp_region *region = locked->region;
	const unsigned order = bp_block_order(region);
	const uint32_t n_blocks = region->n_pages >> order;
	struct bp_block_activity *blocks = bp_chunk_activity(region, chunk);
	uint64_t digests[BLOCKS_MAX];

	memset(digests, 0, n_blocks * sizeof(*digests));
	for (struct bp_pages free = { 0 }; bp_holes_next_free(locked, chunk, false, &free);) {
		for (struct bp_place place = { chunk, free.start, 0 }; place.page < free.end;
		     place.page++) {
			const struct bp_record *record =
				&region->records[bp_place_index(region, place)];
			uint64_t generation = 0;
			uint32_t last = place.page;

			if (bp_page_n_records(region, place) > 0) {
				const unsigned size_class = bp_load_relaxed(&record->size_class);

				generation = atomic_load(&record->word) >> BP_TAG_SHIFT;
				last += BP_MAX(region->classes.table[size_class].n_pages, 1U) - 1;
			}
			for (uint32_t i = place.page >> order; i <= last >> order && i < n_blocks;
			     i++)
				digests[i] += generation + BP_TAG_ONE;
		}
	}
	for (uint32_t i = 0; i < n_blocks; i++)
		if (blocks[i].digest != digests[i] || blocks[i].since_ns > now_ns)
			blocks[i] = (struct bp_block_activity){ digests[i], now_ns };
}

/* Whether all of these pages have been free for as long as the pass demands. */
static bool are_idle(const struct slice *slice, uint32_t chunk, struct bp_pages pages)
{
	const struct bp_region *region = slice->committer->region;
	const struct bp_block_activity *blocks = bp_chunk_activity(region, chunk);
	const unsigned order = bp_block_order(region);

	for (uint32_t i = pages.start >> order; i <= (pages.end - 1) >> order; i++) {
		if (slice->start_ns - blocks[i].since_ns < slice->pass->age_ns) {
			slice->pass->unfinished_business = true;
			return false;
		}
	}
	return true;
}

/*
 * Turns the chunk's idle pages into holes: it flags that a punch is under way, and allocates those
 * pages so that no client can get them (steps 1 and 2 in committer.h). Their memory stays until
 * punch_holes() runs. Returns whether it made any hole.
 */
static bool make_holes(struct slice *slice, const struct bp_locked *locked, uint32_t chunk)
{
	const uint32_t n_shortest = bp_hole_pages_min(slice->committer);
	const uint32_t n_longest = bp_hole_pages_max(slice->committer);
	bool any = false;

	for (struct bp_pages free = { 0 }; bp_holes_next_free(locked, chunk, false, &free);) {
		const uint32_t end = free.end / n_shortest * n_shortest;
		struct bp_pages pages = { .end = (uint32_t)bp_align_up(free.start, n_shortest) };

		while (pages.end < end) {
			pages.start = pages.end;
			pages.end = BP_MIN((pages.start / n_longest + 1) * n_longest, end);
			if (!are_idle(slice, chunk, pages))
				continue;
			if (!may_punch(slice))
				return false;
			atomic_store(&bp_chunk_memory(locked->region, chunk)->punch_state,
				     BP_PUNCH_UNDER_WAY);
			any = true;
			if (!bp_holes_make(locked, chunk, pages, n_longest))
				return true;
		}
	}
	return any;
}

/*
 * Whether the chunk has holes, and apart from them only free pages. An arena counts holes as
 * allocated, so it would never give up such a chunk by itself.
 */
static bool is_unused(const struct bp_locked *locked, uint32_t chunk)
{
	struct bp_pages free = { 0 };

	return bp_chunk_hole_bytes(locked->region, chunk) > 0 &&
	       bp_holes_next_free(locked, chunk, true, &free) &&
	       free.end - free.start == locked->region->n_pages;
}

/*
 * Takes an unused chunk from its arena, so that bp_committer_decommit() gives it back to the
 * kernel. That function takes the chunk's `bytes` as its committed size. Only the free pages are
 * still committed, so `bytes` is set to their size.
 */
static void hand_over(const struct bp_locked *locked, uint32_t chunk)
{
	const struct bp_region *region = locked->region;
	const uint64_t bytes = (uint64_t)n_free_pages(region, chunk) << region->page_shift;

	bp_chunks_hand_over(locked, chunk);
	bp_store_relaxed(&region->chunks[chunk].bytes, bytes);
}

/*
 * Under the arena's lock, turns a chunk's idle pages into holes, or takes the whole chunk if it is
 * unused. Returns whether it made any hole.
 */
static bool take_free_pages(struct slice *slice, uint32_t chunk)
{
	struct bp_region *region = slice->committer->region;
	const struct bp_pages all = { 0, region->n_pages };
	const uint32_t arena = bp_chunk_arena(region, chunk);
	struct bp_locked locked;
	bool any = false;

	if (arena >= region->n_arenas)
		return false;
	if (bp_arena_lock(&locked, region, arena, slice->patience) < 0) {
		slice->pass->unfinished_business = true;
		return false;
	}
	if (bp_locked_owns(&locked, chunk)) {
		note_activity(&locked, chunk, slice->start_ns);
		if (!is_unused(&locked, chunk))
			any = slice->pass->thorough && make_holes(slice, &locked, chunk);
		else if (are_idle(slice, chunk, all))
			hand_over(&locked, chunk);
	}
	bp_arena_unlock(&locked);
	return any;
}

static void visit(struct slice *slice, uint32_t chunk)
{
	struct bp_committer *committer = slice->committer;
	const struct bp_region *region = committer->region;
	struct bp_chunk_memory *memory = bp_chunk_memory(region, chunk);
	const uint64_t hole_bytes = bp_chunk_hole_bytes(region, chunk);

	if (bp_chunk_arena(region, chunk) >= region->n_arenas ||
	    (hole_bytes == 0 && (!slice->pass->thorough || n_free_pages(region, chunk) == 0)))
		return;

	if (take_free_pages(slice, chunk)) {
		punch_holes(committer, chunk);
		committer->committed_bytes -= bp_chunk_hole_bytes(region, chunk) - hole_bytes;
		slice->pass->unfinished_business = true;
	} else if (bp_chunk_owner(region, chunk) == BP_CHUNK_CHANGING) {
		bp_committer_decommit(committer);
		slice->pass->unfinished_business = true;
	} else if (!holes_have_memory(committer, chunk)) {
		atomic_store(&memory->punch_state, BP_PUNCH_DONE);
	} else if (may_punch(slice)) {
		atomic_store(&memory->punch_state, BP_PUNCH_UNDER_WAY);
		punch_holes(committer, chunk);
	}
}

/* Runs one slice of the pass. It stops early once the budget has room for `wanted_bytes`. */
static void run_slice(struct bp_committer *committer, struct bp_punch_pass *pass,
		      uint64_t wanted_bytes)
{
	const struct bp_region *region = committer->region;
	struct slice slice = {
		.committer = committer,
		.pass = pass,
		.patience = pass == &committer->decay_pass ? BP_WAIT_PROBE : BP_WAIT_BRIEF,
		.start_ns = bp_now_ns(),
	};

	do {
		const uint32_t chunk =
			bp_bits_next(region->used_chunks, region->n_chunks, pass->next_chunk);

		pass->under_way = chunk < region->n_chunks;
		if (pass->under_way)
			visit(&slice, chunk);
		pass->next_chunk = chunk + 1;
	} while (pass->under_way && bp_committer_room(committer) < wanted_bytes &&
		 bp_now_ns() - slice.start_ns < SLICE_NS);
	bp_committer_decommit(committer);
}

void bp_committer_punch_idle(struct bp_committer *committer, struct bp_punch_pass *pass,
			     uint64_t age_ns)
{
	const struct bp_region *region = committer->region;
	const uint64_t kept_bytes = BP_MIN(bp_chunk_bytes(region), KEPT_FREE_BYTES_MAX);

	if (!committer->may_punch)
		return;

	/*
	 * Only a `thorough` pass makes new holes. A pass is thorough if the pool is over its
	 * budget. It is also thorough if more than `kept_bytes` are free, unless the file cannot be
	 * punched, in which case a hole would save no memory.
	 */
	if (!pass->under_way)
		*pass = (struct bp_punch_pass){
			.age_ns = age_ns,
			.thorough = bp_committer_is_over(committer) ||
				    (committer->backing.can_punch &&
				     bp_free_bytes(region) > kept_bytes),
		};
	run_slice(committer, pass, UINT64_MAX);
}

int bp_committer_punch_for(struct bp_committer *committer, struct bp_punch_pass *pass,
			   uint64_t bytes)
{
	if (!committer->may_punch ||
	    committer->committed_bytes + bytes >
		    committer->budget_bytes + bp_free_bytes(committer->region))
		return -ENOMEM;
	if (!pass->under_way)
		*pass = (struct bp_punch_pass){ .thorough = true };
	run_slice(committer, pass, bytes);
	if (bp_committer_room(committer) >= bytes)
		return 0;
	return pass->under_way ? -EINPROGRESS : -ENOMEM;
}
