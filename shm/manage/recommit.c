/* The part of a committer that commits holes again, and gives their pages back to the arena. */
#include "shm/alloc/arena.h"
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

/* Commits each hole that starts in these pages, if the budget has room for it. */
static int fill_step(struct bp_committer *committer, uint32_t chunk, struct bp_pages pages)
{
	struct bp_region *region = committer->region;

	/*
	 * Commit each hole separately. If one fallocate() over the whole range failed, tmpfs would
	 * free every unwritten page in the range, including those that were committed earlier.
	 */
	for (uint32_t page = pages.start; page < pages.end; page++) {
		const uint32_t n_pages = bp_hole_at(region, chunk, page);
		const uint64_t bytes = (uint64_t)n_pages << region->page_shift;

		if (n_pages == 0 || bytes > bp_committer_room(committer))
			continue;

		const int r = bp_backing_commit_data(&committer->backing, chunk,
						     (uint64_t)page << region->page_shift, bytes);
		if (r < 0)
			return r;
		BP_KILL_POINT("hole.recommitted");
		committer->committed_bytes += bytes;
		bp_hole_release(region, chunk, page, n_pages);
	}
	return 0;
}

/* As fill_step(), one block at a time, so that each block can become a huge page. */
static int fill_holes(struct bp_committer *committer, uint32_t chunk, struct bp_pages pages)
{
	const struct bp_region *region = committer->region;
	const uint32_t n_block_pages = bp_hole_pages_max(committer);
	int r = 0;

	for (struct bp_pages step = { .end = pages.start }; r == 0 && step.end < pages.end;) {
		step.start = step.end;
		step.end = BP_MIN((step.start / n_block_pages + 1) * n_block_pages, pages.end);

		/*
		 * If `step` is a whole block that is only partly holes, collapse the block into one
		 * huge page first. Its live buffers keep their contents. Committing the holes one
		 * by one would leave the block in small pages.
		 */
		const uint64_t bytes = bp_holes_cover(region, chunk, step.start, &step);
		if (bytes > 0 && bytes < BP_BLOCK_BYTES && bytes <= bp_committer_room(committer))
			bp_backing_collapse(&committer->backing, chunk,
					    (uint64_t)step.start << region->page_shift,
					    (uint64_t)(step.end - step.start)
						    << region->page_shift);
		r = fill_step(committer, chunk, step);
	}
	return r;
}

static int recommit(struct bp_committer *committer, uint32_t chunk, struct bp_pages place)
{
	struct bp_region *region = committer->region;
	_Atomic uint32_t *punch_state = &bp_chunk_memory(region, chunk)->punch_state;
	const uint32_t arena = bp_chunk_arena(region, chunk);
	struct bp_locked locked;
	int r = 0;

	/*
	 * Commit all the chunk's holes, so that its blocks can become huge pages. If the budget is
	 * too small for that, commit the wanted run first.
	 */
	if (bp_chunk_hole_bytes(region, chunk) > bp_committer_room(committer))
		r = fill_holes(committer, chunk, place);
	if (r == 0)
		r = fill_holes(committer, chunk, (struct bp_pages){ 0, region->n_pages });

	/* The kernel refused the whole chunk, but may still have memory for the wanted run. */
	if (r < 0)
		r = fill_holes(committer, chunk, place);
	if (bp_chunk_hole_bytes(region, chunk) == 0)
		atomic_store(punch_state, BP_PUNCH_DONE);

	/*
	 * The former holes are PENDING buffers now. Lock the arena for a moment, which frees them.
	 * If the lock is busy, its next holder does that.
	 */
	if (arena < region->n_arenas && bp_arena_lock(&locked, region, arena, BP_WAIT_PROBE) == 0)
		bp_arena_unlock(&locked);
	bp_committer_decommit(committer);
	return r;
}

int bp_committer_recommit_chunk(struct bp_committer *committer, uint32_t chunk, uint32_t n_pages)
{
	struct bp_pages place;

	if (!bp_holes_find_run(committer->region, chunk, n_pages, bp_committer_room(committer),
			       &place))
		return -ENOENT;
	return recommit(committer, chunk, place);
}

int bp_committer_recommit(struct bp_committer *committer, uint32_t arena, uint32_t n_pages)
{
	const struct bp_region *region = committer->region;

	if (committer->hole_bytes == 0 ||
	    bp_committer_room(committer) < committer->backing.granule_bytes)
		return -ENOENT;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		if (arena != BP_ANY_ARENA && bp_chunk_arena(region, chunk) != arena)
			continue;

		const int r = bp_committer_recommit_chunk(committer, chunk, n_pages);
		if (r != -ENOENT)
			return r < 0 ? r : (int)chunk;
	}
	return -ENOENT;
}

bool bp_committer_could_recommit(struct bp_committer *committer, uint32_t n_pages)
{
	struct bp_region *region = committer->region;
	struct bp_pages place;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		if (bp_holes_find_run(region, chunk, n_pages, UINT64_MAX, &place))
			return true;
	return false;
}
