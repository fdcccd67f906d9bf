/* The half of a committer that commits spare chunks and huge buffers. */
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

/* A few milliseconds of the kernel's work. */
#define COMMIT_SLICE_BYTES (16 * BP_MIB)

static void occupy(const struct bp_region *region, uint32_t number, uint64_t bytes, uint32_t owner)
{
	struct bp_chunk *chunk = &region->chunks[number];
	const uint32_t epoch = bp_load_relaxed(&chunk->epoch) + 1;

	bp_bits_set(region->used_chunks, number);
	bp_store_relaxed(&chunk->bytes, bytes);
	bp_store_relaxed(&chunk->epoch, epoch ? epoch : 1);
	chunk->first_generation = BP_MAX(chunk->next_first_generation & BP_GENERATION_MASK, 1);
	chunk->spare_since_ns = 0;
	BP_KILL_POINT("commit.described");
	atomic_store(&chunk->owner, owner);
}

/* Leaves the chunk CHANGING, with no memory yet. */
static void reserve(struct bp_committer *committer, uint32_t chunk, uint64_t bytes)
{
	const struct bp_region *region = committer->region;

	occupy(region, chunk, bytes, BP_CHUNK_CHANGING);
	for (uint64_t i = 1; i << region->chunk_shift < bytes; i++)
		occupy(region, chunk + (uint32_t)i, bytes - (i << region->chunk_shift),
		       BP_CHUNK_TAIL);
	BP_KILL_POINT("commit.begun");

	/* The hint follows only on success: until then, clients must still think of asking. */
	committer->committed_bytes += bytes;
}

/* The last step of a commit: the chunk stays CHANGING, and has its first row of records. */
static int open_tables(const struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;
	const int r = bp_backing_commit_tables(&committer->backing, chunk);

	if (r < 0)
		return r;
	BP_KILL_POINT("commit.allocated");
	atomic_store(&region->record_limits[chunk], 1U << region->row_shift);
	bp_add_relaxed(&region->header->counters.n_commits, 1);
	return 0;
}

static bool is_vacant(const struct bp_region *region, uint32_t chunk)
{
	return !bp_bits_test(region->used_chunks, chunk) &&
	       bp_chunk_owner(region, chunk) == BP_CHUNK_VACANT;
}

static bool affords(const struct bp_committer *committer, uint64_t bytes)
{
	return committer->committed_bytes + bytes <= committer->region->identity.shape.budget_bytes;
}

static bool has_spare(const struct bp_region *region)
{
	bp_bits_foreach(chunk, region->spare_chunks, region->n_chunks)
		if (bp_chunk_owner(region, chunk) == BP_CHUNK_SPARE)
			return true;
	return false;
}

static int add_spare(struct bp_committer *committer)
{
	struct bp_region *region = committer->region;
	const uint64_t bytes = bp_chunk_bytes(region);
	uint32_t chunk = 0;

	if (has_spare(region))
		return 0;
	if (!affords(committer, bytes))
		return -ENOMEM;
	while (chunk < region->n_chunks && !is_vacant(region, chunk))
		chunk++;
	if (chunk == region->n_chunks)
		return -ENOMEM;

	reserve(committer, chunk, bytes);
	int r = bp_backing_commit_data(&committer->backing, chunk, 0, bytes);
	if (r == 0)
		r = open_tables(committer, chunk);
	if (r < 0) {
		bp_committer_decommit(committer);
		return r;
	}
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_SPARE);
	BP_KILL_POINT("commit.spare");
	bp_bits_set(region->spare_chunks, chunk);
	bp_committer_publish(committer);
	return 0;
}

int bp_committer_grow(struct bp_committer *committer)
{
	bp_committer_collect(committer);
	if (add_spare(committer) == 0)
		return 0;

	/* One slice of what is on its way back is nearly always enough. */
	int r;
	uint32_t n_slices = 0;

	bp_committer_revoke(committer, 0);
	do {
		bp_committer_decommit(committer);
		r = add_spare(committer);
	} while (r < 0 && committer->returning_bytes > 0 &&
		 ++n_slices < committer->region->n_chunks);
	return r;
}

void bp_committer_prepare(struct bp_committer *committer)
{
	/* If growing fails, a client that needs the chunk will ask for it and learn why. */
	if (committer->region->packed)
		bp_committer_collect(committer);
	else
		bp_committer_grow(committer);
}

/* Chunks fill the region from the bottom and huge buffers from the top. n_chunks if no gap. */
static uint32_t find_gap(const struct bp_region *region, uint64_t bytes)
{
	uint64_t gap_bytes = 0;

	for (uint32_t chunk = region->n_chunks; chunk-- > 0;) {
		gap_bytes = is_vacant(region, chunk) ? gap_bytes + bp_chunk_bytes(region) : 0;
		if (gap_bytes >= bytes)
			return chunk;
	}
	return region->n_chunks;
}

static void make_room(struct bp_committer *committer, unsigned client_slot)
{
	bp_committer_revoke(committer, client_slot);
	bp_committer_decommit(committer);
	bp_committer_shrink(committer, 0, 0);
}

static bool try_to_place(struct bp_committer *committer, struct bp_commit *commit, uint64_t bytes)
{
	if (!affords(committer, bytes))
		return false;

	const uint32_t chunk = find_gap(committer->region, bytes);
	if (chunk == committer->region->n_chunks)
		return false;
	*commit = (struct bp_commit){ .next = committer->commits, .bytes = bytes, .chunk = chunk };
	committer->commits = commit;
	reserve(committer, chunk, bytes);
	return true;
}

static int place(struct bp_committer *committer, struct bp_commit *commit, uint64_t size,
		 unsigned client_slot)
{
	const struct bp_region *region = committer->region;
	const uint64_t bytes = bp_huge_capacity(region, size);

	if (size == 0)
		return -EINVAL;
	if (bytes == 0)
		return -E2BIG;

	bp_committer_collect(committer);
	if (try_to_place(committer, commit, bytes))
		return 0;
	make_room(committer, client_slot);
	if (try_to_place(committer, commit, bytes))
		return 0;

	const uint64_t staying_bytes = committer->committed_bytes - committer->returning_bytes;
	return committer->returning_bytes > 0 &&
			       staying_bytes + bytes <= region->identity.shape.budget_bytes
		       ? -EINPROGRESS
		       : -ENOMEM;
}

static void forget(struct bp_committer *committer, struct bp_commit *commit)
{
	struct bp_commit **link = &committer->commits;

	while (*link != commit)
		link = &(*link)->next;
	*link = commit->next;
	*commit = (struct bp_commit){ 0 };
}

void bp_committer_abandon(struct bp_committer *committer, struct bp_commit *commit)
{
	if (commit->bytes == 0)
		return;
	forget(committer, commit);
	bp_committer_decommit(committer);
}

/* 0 once the buffer has all of its memory. */
static int fill(struct bp_committer *committer, struct bp_commit *commit, unsigned client_slot)
{
	const uint64_t bytes = BP_MIN(commit->bytes - commit->done_bytes,
				      bp_committer_slice(committer, COMMIT_SLICE_BYTES));

	int r = bp_backing_commit_data(&committer->backing, commit->chunk, commit->done_bytes,
				       bytes);
	if (r == 0) {
		commit->done_bytes += bytes;
		r = commit->done_bytes < commit->bytes ? -EINPROGRESS
						       : open_tables(committer, commit->chunk);
	}
	if (r == 0 || r == -EINPROGRESS)
		return r;

	/* The budget had room, but the machine may have it only once our idle memory is back. */
	if (!commit->room_made || committer->returning_bytes > 0) {
		commit->room_made = true;
		make_room(committer, client_slot);
		return -EINPROGRESS;
	}
	bp_committer_abandon(committer, commit);
	return r;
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
	bp_store_relaxed(&bp_chunk_pages(region, chunk)->n_records, BP_HUGE_SLOT + 1);
	bp_store_relaxed(&region->chunks[chunk].huge_size, size);
	region->chunks[chunk].granted_ns = bp_now_ns();
	bp_store_relaxed(&region->records[index].size_class, BP_CLASS_HUGE);
	atomic_store(&region->records[index].word, bp_word_make(tag, bp_slot_bits(client_slot), 0));
	BP_KILL_POINT("huge.recorded");
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_HUGE);
	BP_KILL_POINT("huge.granted");
	forget(committer, commit);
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
