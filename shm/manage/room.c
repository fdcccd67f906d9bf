/*
 * The part of a committer that finds room for a run of pages when an arena has none: it chooses
 * what to commit, and which idle memory to decommit if the budget is short.
 */
#include "shm/alloc/gather.h"
#include "shm/manage/committer-internal.h"
#include "shm/region/lock.h"

/* Each round of bp_room_satisfy() frees memory, so only damaged tables make it reach this limit. */
#define ROUNDS_MAX 64U

/* Returns whether `r` means success. Any error but -ENOENT is saved as the kernel's refusal. */
static bool worked(struct bp_room_request *request, int r)
{
	if (r < 0 && r != -ENOENT) {
		request->cause = r;
		request->kernel_refused = true;
	}
	return r >= 0;
}

static bool has_vacancy(const struct bp_committer *committer)
{
	return bp_first_vacant(committer) < committer->region->n_chunks;
}

bool bp_room_add_spare(struct bp_room_request *request)
{
	struct bp_committer *committer = request->committer;

	return bp_committer_room(committer) >= bp_chunk_bytes(committer->region) &&
	       has_vacancy(committer) && worked(request, bp_committer_add_spare(committer));
}

/*
 * Commits holes in a chunk of `arena`, to make room for the requested run. Returns the arena from
 * which to take the run, or -1. If the chunk is then wholly free, it leaves its arena and becomes a
 * spare. Any arena can take a spare, so in that case the result is the request's own arena.
 */
static int recommit(struct bp_room_request *request, uint32_t arena)
{
	const struct bp_region *region = request->committer->region;
	const int chunk = bp_committer_recommit(request->committer, arena, request->n_pages);

	if (!worked(request, chunk))
		return -1;
	arena = bp_chunk_arena(region, (uint32_t)chunk);
	return (int)(arena < region->n_arenas ? arena : request->arena);
}

int bp_room_find_free_run(const struct bp_room_request *request)
{
	const struct bp_region *region = request->committer->region;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint32_t arena = bp_chunk_arena(region, chunk);

		if (arena < region->n_arenas &&
		    bp_load_relaxed(&region->chunks[chunk].longest) >= request->n_pages &&
		    !(atomic_load(&region->arenas[arena].lock.word) & BP_LOCK_STALLED))
			return (int)arena;
	}
	return -1;
}

/*
 * Finds room for the run, or commits some within the budget, without decommitting anything. Returns
 * the arena that has the room, or -1.
 */
static int use_budget(struct bp_room_request *request)
{
	struct bp_committer *committer = request->committer;
	int arena;

	if (bp_has_spare(committer->region))
		return (int)request->arena;
	if ((arena = recommit(request, request->arena)) >= 0)
		return arena;
	if (!bp_committer_is_crowded(committer) && bp_room_add_spare(request))
		return (int)request->arena;
	if ((arena = bp_room_find_free_run(request)) >= 0 ||
	    (arena = recommit(request, BP_ANY_ARENA)) >= 0)
		return arena;
	return bp_room_add_spare(request) ? (int)request->arena : -1;
}

/* The size of the requested run, rounded up to the smallest unit that can be committed. */
static uint64_t least_bytes(const struct bp_room_request *request)
{
	const struct bp_committer *committer = request->committer;

	return bp_align_up((uint64_t)request->n_pages << committer->region->page_shift,
			   committer->backing.granule_bytes);
}

/*
 * If the budget has less than a chunk left, commits part of a chunk. Returns the arena that got it,
 * or -1.
 */
static int add_partial(struct bp_room_request *request)
{
	struct bp_committer *committer = request->committer;
	const struct bp_region *region = committer->region;
	const uint64_t bytes =
		bp_committer_room(committer) & ~(committer->backing.granule_bytes - 1);

	if (!committer->may_punch || bytes < least_bytes(request) ||
	    bytes >= bp_chunk_bytes(region) || !has_vacancy(committer))
		return -1;

	const int arena = bp_committer_add_partial(committer, request->arena,
						   (uint32_t)(bytes >> region->page_shift));
	return worked(request, arena) ? arena : -1;
}

/*
 * Decommits some idle memory that no arena holds. It tries, in this order, chunks that are marked
 * for decommit, released huge buffers, and the slack of live huge buffers. Returns whether it
 * decommitted anything.
 */
static bool return_idle(struct bp_committer *committer)
{
	const uint64_t committed_bytes = committer->committed_bytes;

	if (committer->returning_bytes > 0)
		bp_committer_decommit(committer);
	else if (!bp_committer_evict(committer, 0))
		bp_committer_cut_slack(committer);
	return committer->committed_bytes < committed_bytes;
}

/* Punches free pages until the budget has room for `bytes`. Returns whether it has. */
static bool punch_for(struct bp_committer *committer, uint64_t bytes)
{
	struct bp_punch_pass pass = { 0 };
	int r;

	/* The loop is short: at most a chunk has to be freed, which takes a few slices. */
	do
		r = bp_committer_punch_for(committer, &pass, bytes);
	while (r == -EINPROGRESS);
	return r == 0;
}

/*
 * Punches free pages, so that their memory can be committed for the requested run instead. It gives
 * up at once if the run would have no address, because no place is vacant and no holes are long
 * enough. Returns whether it freed enough.
 */
static bool punch(struct bp_room_request *request)
{
	struct bp_committer *committer = request->committer;
	const uint64_t room_bytes = bp_committer_room(committer);

	if (!has_vacancy(committer) && !bp_committer_could_recommit(committer, request->n_pages))
		return false;
	if (request->kernel_refused)
		return punch_for(committer, room_bytes + least_bytes(request));

	/*
	 * Free at least one more page, even if the budget seems to have room for the run already. A
	 * hole can only be committed whole, and the one that the run needs may be longer than the
	 * run.
	 */
	return punch_for(committer, BP_MAX(least_bytes(request), room_bytes + 1));
}

int bp_room_satisfy(struct bp_room_request *request)
{
	for (unsigned i = 0; i < ROUNDS_MAX; i++) {
		int arena = use_budget(request);

		if (arena >= 0)
			return arena;
		if (i > 0 && request->committer->returning_bytes > 0)
			return -EINPROGRESS;
		if (return_idle(request->committer))
			continue;
		if ((arena = add_partial(request)) >= 0)
			return arena;
		if (!punch(request))
			break;
	}
	return request->cause;
}

/*
 * Commits memory for the run at place `chunk`: a new chunk if the place is vacant, else its holes.
 * It decommits nothing to make room. Returns whether it succeeded.
 */
static bool commit_lowest(struct bp_room_request *request, uint32_t chunk)
{
	struct bp_committer *committer = request->committer;

	if (!bp_chunk_is_vacant(committer->region, chunk))
		return worked(request,
			      bp_committer_recommit_chunk(committer, chunk, request->n_pages));
	return bp_room_add_spare(request) ||
	       (!bp_has_spare(committer->region) && add_partial(request) >= 0);
}

/*
 * Decommits some idle memory: spare chunks if there are any, else huge buffers, else free pages.
 * Returns whether it found any.
 */
static bool give_up_idle(struct bp_room_request *request)
{
	struct bp_committer *committer = request->committer;

	if (!bp_has_spare(committer->region))
		return return_idle(committer) || punch(request);
	bp_committer_shrink(committer, 0, 0);
	return true;
}

/*
 * Makes room for the run as low in the region as possible, so that the higher places stay vacant
 * for large buffers (shm/alloc/gather.h). It may decommit idle memory to do so, even if a higher
 * chunk has room. It applies only to a pool that has both small and large buffers. Returns the
 * arena that has the room, or -1.
 */
static int keep_low(struct bp_room_request *request)
{
	struct bp_committer *committer = request->committer;
	struct bp_region *region = committer->region;
	const bool is_small =
		bp_size_is_small(region, (uint64_t)request->n_pages << region->page_shift);

	if (!bp_region_is_mixed(region) ||
	    (is_small ? committer->hole_bytes == 0 : region->n_chunks > BP_FEW_PLACES))
		return -1;
	for (unsigned i = 0; i < ROUNDS_MAX && !request->kernel_refused; i++) {
		const struct bp_lowest lowest =
			bp_gather_lowest(region, request->arena, request->n_pages, is_small);

		if (lowest.is_committed)
			return (int)lowest.arena;
		if (lowest.chunk >= bp_committer_n_places(committer) ||
		    (!commit_lowest(request, lowest.chunk) && !give_up_idle(request)))
			break;
	}
	return -1;
}

int bp_committer_make_room(struct bp_committer *committer, uint32_t arena, uint32_t n_pages)
{
	if (arena >= committer->region->n_arenas || n_pages == 0 ||
	    n_pages > committer->region->n_pages)
		return -EINVAL;
	bp_committer_collect(committer);

	struct bp_room_request request = { committer, arena, n_pages, -ENOMEM, false };
	const int r = keep_low(&request);
	return r >= 0 ? r : bp_room_satisfy(&request);
}

int bp_committer_grow_fallback(struct bp_committer *committer, uint32_t n_pages)
{
	return bp_room_satisfy(
		&(struct bp_room_request){ committer, BP_FALLBACK_ARENA, n_pages, -ENOMEM, false });
}
