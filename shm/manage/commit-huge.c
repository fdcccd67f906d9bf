/* The part of a committer that commits huge buffers, a slice at a time. */
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

/* The bytes committed in one slice: a few milliseconds of the kernel's work. */
#define COMMIT_SLICE_BYTES (16 * BP_MIB)

/*
 * Finds adjacent vacant places for `bytes`, and returns the first of them, or n_chunks. The search
 * normally starts at the top of the region, because arenas' chunks fill it from the bottom. If the
 * kernel cannot punch holes, it starts at the bottom: places that were used before still have their
 * pages then, and should be used again.
 */
static uint32_t find_gap(const struct bp_committer *committer, uint64_t bytes)
{
	const struct bp_region *region = committer->region;
	const uint32_t n_places = bp_committer_n_places(committer);
	const bool from_top = committer->backing.can_punch;
	uint32_t n_vacant = 0;

	for (uint32_t i = 0; i < n_places; i++) {
		const uint32_t chunk = from_top ? n_places - 1 - i : i;

		n_vacant = bp_chunk_is_vacant(region, chunk) ? n_vacant + 1 : 0;
		if ((uint64_t)n_vacant << region->chunk_shift >= bytes)
			return from_top ? chunk : chunk + 1 - n_vacant;
	}
	return region->n_chunks;
}

/*
 * The bytes to commit for a huge buffer. If the budget allows, the capacity is rounded up to a
 * multiple of 2 MiB, so that the end of the buffer is on a transparent huge page too.
 */
static uint64_t choose_extent(const struct bp_committer *committer, uint64_t capacity)
{
	const bool in_blocks = capacity > BP_BLOCK_BYTES && committer->backing.thp.enabled &&
			       bp_region_thp(committer->region) == BP_THP_WORKS;
	const uint64_t bytes = bp_align_up(capacity, in_blocks ? BP_BLOCK_BYTES : 1);

	return bytes <= bp_committer_room(committer) ? bytes : capacity;
}

static bool try_to_place(struct bp_committer *committer, struct bp_commit *commit,
			 uint64_t capacity)
{
	if (bp_committer_room(committer) < capacity)
		return false;

	const uint32_t chunk = find_gap(committer, capacity);
	if (chunk == committer->region->n_chunks)
		return false;
	*commit = (struct bp_commit){ .next = committer->commits,
				      .bytes = choose_extent(committer, capacity),
				      .chunk = chunk };
	committer->commits = commit;
	bp_committer_reserve(committer, chunk, commit->bytes);
	return true;
}

/* Decommits the memory that no arena owns: released huge buffers and spare chunks. */
static void return_idle(struct bp_committer *committer, unsigned client_slot)
{
	bp_committer_evict(committer, client_slot);
	bp_committer_decommit(committer);
	bp_committer_shrink(committer, 0, 0);
}

/*
 * Whether the arenas' free pages may be punched to make room for a huge buffer. Not if the pool has
 * no holes yet and only a few free pages: those are kept for small requests.
 */
static bool has_pages_to_spare(const struct bp_committer *committer)
{
	const struct bp_region *region = committer->region;

	return committer->hole_bytes > 0 ||
	       bp_free_bytes(region) >= BP_MIN(bp_chunk_bytes(region), BP_MIB);
}

static int place(struct bp_committer *committer, struct bp_commit *commit, uint64_t size,
		 unsigned client_slot)
{
	const uint64_t capacity = bp_huge_capacity(committer->region, size);

	if (size == 0)
		return -EINVAL;
	if (capacity == 0 || capacity > committer->budget_bytes)
		return -E2BIG;

	bp_committer_collect(committer);
	bp_committer_supersede(committer, capacity, client_slot);
	if (try_to_place(committer, commit, capacity))
		return 0;
	return_idle(committer, client_slot);
	if (try_to_place(committer, commit, capacity))
		return 0;
	if (committer->returning_bytes > 0)
		return -EINPROGRESS;
	if (bp_committer_cut_slack(committer) && try_to_place(committer, commit, capacity))
		return 0;

	/*
	 * If there are vacant places for the buffer, only the budget is short, so punch free pages
	 * until the budget has room. Otherwise places are short. Then run a full punch pass, which
	 * decommits every chunk that has only holes and free pages, and so vacates its place.
	 */
	int r = 0;
	if (has_pages_to_spare(committer) &&
	    find_gap(committer, capacity) < committer->region->n_chunks) {
		r = bp_committer_punch_for(committer, &commit->pass, capacity);
	} else if (committer->hole_bytes > 0) {
		bp_committer_punch_idle(committer, &commit->pass, 0);
		r = commit->pass.under_way ? -EINPROGRESS : 0;
	}
	if (try_to_place(committer, commit, capacity))
		return 0;
	return r == -EINPROGRESS || committer->returning_bytes > 0 ? -EINPROGRESS : -ENOMEM;
}

static void forget(struct bp_committer *committer, struct bp_commit *commit)
{
	struct bp_commit **link = &committer->commits;

	while (*link != commit)
		link = &(*link)->next;
	*link = commit->next;
}

void bp_committer_abandon(struct bp_committer *committer, struct bp_commit *commit)
{
	if (commit->bytes > 0) {
		forget(committer, commit);
		bp_committer_decommit(committer);
	}
	*commit = (struct bp_commit){ 0 };
}

/*
 * Commits one slice of a huge buffer. Returns 0 once it has all its memory, -EINPROGRESS, or an
 * error.
 */
static int fill(struct bp_committer *committer, struct bp_commit *commit, unsigned client_slot)
{
	const uint64_t bytes = BP_MIN(commit->bytes - commit->done_bytes,
				      bp_committer_slice(committer, COMMIT_SLICE_BYTES));

	int r = bp_backing_commit_data(&committer->backing, commit->chunk, commit->done_bytes,
				       bytes);
	if (r == 0) {
		commit->done_bytes += bytes;
		r = commit->done_bytes < commit->bytes
			    ? -EINPROGRESS
			    : bp_committer_open_tables(committer, commit->chunk);
	}
	if (r == 0 || r == -EINPROGRESS)
		return r;

	/*
	 * The kernel refused the memory, though the budget had room. Give the pool's idle memory
	 * back to it, once for each request, and have the caller try again.
	 */
	if (!commit->room_made || commit->pass.under_way || committer->returning_bytes > 0) {
		return_idle(committer, client_slot);
		if (!commit->room_made || commit->pass.under_way)
			bp_committer_punch_idle(committer, &commit->pass, 0);
		commit->room_made = true;
		return -EINPROGRESS;
	}
	bp_committer_abandon(committer, commit);
	return r;
}

/*
 * Records a new huge buffer's sizes. Its extent goes into the extension, and its capacity and size
 * into the chunk table, which older clients read too.
 */
static void describe(const struct bp_region *region, const struct bp_commit *commit, uint64_t size)
{
	struct bp_chunk *chunk = &region->chunks[commit->chunk];
	struct bp_chunk_memory *memory = bp_chunk_memory(region, commit->chunk);
	const uint64_t capacity = bp_huge_capacity(region, size);

	atomic_store(&memory->extent_bytes, commit->bytes);
	memory->extent_generation = chunk->first_generation;
	memory->released_ns = 0;
	atomic_store(&memory->cutting_slack, 0);
	atomic_store(&memory->reused, 0);
	for (uint64_t i = 0; i << region->chunk_shift < capacity; i++)
		bp_store_relaxed(&chunk[i].bytes, capacity - (i << region->chunk_shift));
	bp_store_relaxed(&chunk->huge_size, size);
	chunk->granted_ns = bp_now_ns();
	bp_store_relaxed(&bp_chunk_pages(region, commit->chunk)->n_records, BP_HUGE_SLOT + 1);
	bp_bits_set(bp_huge_heads(region), commit->chunk);
}

int bp_committer_huge_step(struct bp_committer *committer, struct bp_commit *commit, uint64_t size,
			   unsigned client_slot, uint64_t *handle)
{
	struct bp_region *region = committer->region;

	int r = commit->bytes ? 0 : place(committer, commit, size, client_slot);
	if (r == 0)
		r = fill(committer, commit, client_slot);
	if (r < 0)
		return r;

	const uint32_t chunk = commit->chunk;
	const uint64_t index = bp_huge_index(region, chunk);
	const uint64_t tag = bp_chunk_first_tag(&region->chunks[chunk]);
	describe(region, commit, size);
	bp_store_relaxed(&region->records[index].size_class, BP_CLASS_HUGE);
	atomic_store(&region->records[index].word, bp_word_make(tag, bp_slot_bits(client_slot), 0));
	BP_KILL_POINT("huge.recorded");
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_HUGE);
	BP_KILL_POINT("huge.granted");
	forget(committer, commit);
	*commit = (struct bp_commit){ 0 };
	bp_committer_publish(committer);
	*handle = bp_handle_make(tag, 0, index);
	return 0;
}

int bp_committer_huge(struct bp_committer *committer, uint64_t size, unsigned client_slot,
		      uint64_t *handle)
{
	struct bp_commit commit = { 0 };
	int r;

	do
		r = bp_committer_huge_step(committer, &commit, size, client_slot, handle);
	while (r == -EINPROGRESS);
	return r;
}
