#include "shm/supply.h"

#include "shm/killpoint.h"
#include "shm/pending.h"
#include "shm/walk.h"

/* Each is a few milliseconds of the kernel's work. */
#define COMMIT_SLICE_BYTES (16 * BP_MIB)
#define RETURN_SLICE_BYTES (64 * BP_MIB)
/* The system calls for a chunk's tables cost about as much as returning so many bytes. */
#define TABLES_COST_BYTES (256 * BP_KIB)
/* Taking a grant back sooner would let clients that compete for room undo each other's. */
#define CLAIM_NS (100 * BP_NS_PER_MS)

static uint32_t owner_of(const struct bp_region *region, uint32_t chunk)
{
	return atomic_load(&region->chunks[chunk].owner);
}

/* Private memory has no one else to serve. */
static uint64_t slice(const struct bp_supply *supply, uint64_t bytes)
{
	if (supply->backing.fd < 0)
		return UINT64_MAX;
	return BP_MAX(bytes, supply->region->identity.commit_unit);
}

/* Clients think of asking whenever this leaves room, and what is on its way back is room. */
static void publish(const struct bp_supply *supply)
{
	atomic_store(&supply->region->header->committed_bytes,
		     supply->committed_bytes - supply->returning_bytes);
}

/* Punching loses the records, so the next commit starts beyond all their generations. */
static void save_generations(const struct bp_region *region, uint32_t number)
{
	struct bp_chunk *chunk = &region->chunks[number];
	const uint32_t first = bp_once(chunk->first_generation);
	uint32_t furthest = 0;

	for (struct bp_place place = { .chunk = number }; place.page < region->n_pages;
	     place.page++) {
		const uint32_t n_records = bp_page_n_records(region, place);

		for (place.slot = 0; place.slot < n_records; place.slot++) {
			const uint64_t word =
				bp_peek(&region->records[bp_place_index(region, place)].word);
			const uint32_t ahead =
				((uint32_t)(word >> BP_TAG_SHIFT) - first) & BP_GENERATION_MASK;

			if (word)
				furthest = BP_MAX(furthest, ahead);
		}
	}
	chunk->next_first_generation = (first + furthest + 1) & BP_GENERATION_MASK;
}

static void vacate(const struct bp_region *region, uint32_t chunk)
{
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_VACANT);
	BP_KILL_POINT("return.vacated");
	bp_bits_clear(region->used_chunks, chunk);
}

static int close_tables(const struct bp_supply *supply, uint32_t chunk)
{
	const struct bp_region *region = supply->region;

	BP_KILL_POINT("return.begun");
	bp_bits_clear(region->spare_chunks, chunk);
	if (atomic_load(&region->record_limits[chunk]))
		save_generations(region, chunk);
	atomic_store(&region->record_limits[chunk], 0);
	BP_KILL_POINT("return.closed");
	return bp_backing_punch_tables(&supply->backing, chunk);
}

/* Returns a CHANGING chunk and its tails, from the end, as far as the allowance goes. */
static int give_back(const struct bp_supply *supply, uint32_t chunk, uint64_t *allowance_bytes)
{
	const struct bp_region *region = supply->region;
	const uint64_t bytes = bp_chunk_committed(region, chunk);
	const uint64_t n_allowed = BP_MAX(*allowance_bytes >> region->chunk_shift, 1);
	uint32_t end = chunk + 1;

	while (end < region->n_chunks && owner_of(region, end) == BP_CHUNK_TAIL)
		end++;

	const uint32_t n = (uint32_t)BP_MIN(end - chunk, n_allowed), start = end - n;
	int r = close_tables(supply, chunk);
	if (r == 0)
		r = bp_backing_punch_data(&supply->backing, start, n);
	if (r < 0)
		return r;
	BP_KILL_POINT("return.punched");

	if (start > chunk)
		bp_poke(&region->chunks[chunk].bytes, (uint64_t)(start - chunk)
							      << region->chunk_shift);
	while (end > start)
		vacate(region, --end);
	if (start == chunk)
		atomic_fetch_add(&region->header->counters.n_returns, 1);

	const uint64_t cost_bytes =
		BP_MAX(BP_MIN(bytes, (uint64_t)n << region->chunk_shift), TABLES_COST_BYTES);
	*allowance_bytes -= BP_MIN(cost_bytes, *allowance_bytes);
	return 0;
}

static bool is_returning(const struct bp_supply *supply, uint32_t chunk)
{
	if (owner_of(supply->region, chunk) != BP_CHUNK_CHANGING)
		return false;
	for (const struct bp_commit *commit = supply->commits; commit; commit = commit->next)
		if (commit->chunk == chunk)
			return false;
	return true;
}

void bp_supply_recount(struct bp_supply *supply)
{
	const struct bp_region *region = supply->region;
	uint64_t allowance_bytes = slice(supply, RETURN_SLICE_BYTES);

	supply->committed_bytes = supply->returning_bytes = 0;
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		/* What the kernel refuses is tried at the next recount, but no one waits for it. */
		if (is_returning(supply, chunk) &&
		    (allowance_bytes == 0 || give_back(supply, chunk, &allowance_bytes) == 0))
			supply->returning_bytes += bp_chunk_committed(region, chunk);
		if (owner_of(region, chunk) == BP_CHUNK_VACANT)
			bp_bits_clear(region->used_chunks, chunk);
		if (owner_of(region, chunk) == BP_CHUNK_SPARE)
			bp_bits_set(region->spare_chunks, chunk);
		supply->committed_bytes += bp_chunk_committed(region, chunk);
	}
	/* A wild write between the two loads above must not make the difference wrap. */
	supply->returning_bytes = BP_MIN(supply->returning_bytes, supply->committed_bytes);
	publish(supply);
}

void bp_supply_init(struct bp_supply *supply, struct bp_region *region, int fd, int data_fd)
{
	*supply = (struct bp_supply){ .region = region, .backing = { region, fd, data_fd } };
	bp_supply_recount(supply);
	atomic_store(&region->header->huge_released, 1);
	bp_supply_collect(supply);
}

static uint64_t huge_index(const struct bp_region *region, uint32_t chunk)
{
	return bp_place_index(region, (struct bp_place){ chunk, 0, BP_HUGE_SLOT });
}

/* The state word of the huge buffer that starts here, or a free one. */
static uint64_t huge_word(const struct bp_region *region, uint32_t chunk)
{
	if (owner_of(region, chunk) != BP_CHUNK_HUGE)
		return 0;
	return atomic_load(&region->records[huge_index(region, chunk)].word);
}

void bp_supply_collect(struct bp_supply *supply)
{
	struct bp_region *region = supply->region;

	/* 2 keeps clients asking while this is under way; a new release sets 1 again. */
	if (!atomic_load(&region->header->huge_released))
		return;
	atomic_store(&region->header->huge_released, 2);

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		if (bp_word_state(huge_word(region, chunk)) == BP_STATE_PENDING)
			atomic_store(&region->chunks[chunk].owner, BP_CHUNK_CHANGING);
	bp_supply_recount(supply);
	bp_swap32(&region->header->huge_released, 2, 0);
}

bool bp_supply_revoke(struct bp_supply *supply, unsigned holder)
{
	struct bp_region *region = supply->region;
	const uint64_t now_ns = bp_now_ns();
	bool any_left = false;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint64_t word = huge_word(region, chunk);

		if (bp_word_state(word) != BP_STATE_CACHED)
			continue;
		if (bp_word_holder(word) != holder &&
		    now_ns - bp_once(region->chunks[chunk].seen_ns) < CLAIM_NS)
			any_left = true;
		else
			bp_pending_add(region, huge_index(region, chunk), word);
	}
	bp_supply_collect(supply);
	return any_left;
}

static void occupy(const struct bp_region *region, uint32_t number, uint64_t bytes, uint32_t owner)
{
	struct bp_chunk *chunk = &region->chunks[number];
	const uint32_t epoch = bp_peek(&chunk->epoch) + 1;

	bp_bits_set(region->used_chunks, number);
	bp_poke(&chunk->bytes, bytes);
	bp_poke(&chunk->epoch, epoch ? epoch : 1);
	chunk->first_generation = BP_MAX(chunk->next_first_generation & BP_GENERATION_MASK, 1);
	chunk->seen_ns = 0;
	BP_KILL_POINT("commit.described");
	atomic_store(&chunk->owner, owner);
}

/* Leaves the chunk CHANGING, with no memory yet. */
static void reserve(struct bp_supply *supply, uint32_t chunk, uint64_t bytes)
{
	const struct bp_region *region = supply->region;

	occupy(region, chunk, bytes, BP_CHUNK_CHANGING);
	for (uint64_t i = 1; i << region->chunk_shift < bytes; i++)
		occupy(region, chunk + (uint32_t)i, bytes - (i << region->chunk_shift),
		       BP_CHUNK_TAIL);
	BP_KILL_POINT("commit.begun");

	/* The hint follows only on success: until then, clients must still think of asking. */
	supply->committed_bytes += bytes;
}

/* The last step of a commit: the chunk stays CHANGING, and has its first row of records. */
static int open_tables(const struct bp_supply *supply, uint32_t chunk)
{
	const struct bp_region *region = supply->region;
	const int r = bp_backing_commit_tables(&supply->backing, chunk);

	if (r < 0)
		return r;
	BP_KILL_POINT("commit.allocated");
	atomic_store(&region->record_limits[chunk], 1U << region->row_shift);
	bp_count(&region->header->counters.n_commits, 1);
	return 0;
}

static bool is_vacant(const struct bp_region *region, uint32_t chunk)
{
	return !bp_bits_test(region->used_chunks, chunk) &&
	       owner_of(region, chunk) == BP_CHUNK_VACANT;
}

static bool affords(const struct bp_supply *supply, uint64_t bytes)
{
	return supply->committed_bytes + bytes <= supply->region->identity.shape.budget_bytes;
}

static bool has_spare(const struct bp_region *region)
{
	bp_bits_foreach(chunk, region->spare_chunks, region->n_chunks)
		if (owner_of(region, chunk) == BP_CHUNK_SPARE)
			return true;
	return false;
}

static int add_spare(struct bp_supply *supply)
{
	struct bp_region *region = supply->region;
	const uint64_t bytes = bp_chunk_bytes(region);
	uint32_t chunk = 0;

	if (has_spare(region))
		return 0;
	if (!affords(supply, bytes))
		return -ENOMEM;
	while (chunk < region->n_chunks && !is_vacant(region, chunk))
		chunk++;
	if (chunk == region->n_chunks)
		return -ENOMEM;

	reserve(supply, chunk, bytes);
	int r = bp_backing_commit_data(&supply->backing, chunk, 0, bytes);
	if (r == 0)
		r = open_tables(supply, chunk);
	if (r < 0) {
		bp_supply_recount(supply);
		return r;
	}
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_SPARE);
	BP_KILL_POINT("commit.spare");
	bp_bits_set(region->spare_chunks, chunk);
	publish(supply);
	return 0;
}

int bp_supply_grow(struct bp_supply *supply)
{
	bp_supply_collect(supply);
	if (add_spare(supply) == 0)
		return 0;

	/* One slice of what is on its way back is nearly always enough. */
	int r;
	uint32_t n_slices = 0;

	bp_supply_revoke(supply, 0);
	do {
		bp_supply_recount(supply);
		r = add_spare(supply);
	} while (r < 0 && supply->returning_bytes > 0 && ++n_slices < supply->region->n_chunks);
	return r;
}

void bp_supply_prepare(struct bp_supply *supply)
{
	/* If growing fails, a client that needs the chunk will ask for it and learn why. */
	if (supply->region->packed)
		bp_supply_collect(supply);
	else
		bp_supply_grow(supply);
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

static void make_room(struct bp_supply *supply, unsigned holder)
{
	bp_supply_revoke(supply, holder);
	bp_supply_recount(supply);
	bp_supply_shrink(supply, 0, 0);
}

static bool try_to_place(struct bp_supply *supply, struct bp_commit *commit, uint64_t bytes)
{
	if (!affords(supply, bytes))
		return false;

	const uint32_t chunk = find_gap(supply->region, bytes);
	if (chunk == supply->region->n_chunks)
		return false;
	*commit = (struct bp_commit){ .next = supply->commits, .bytes = bytes, .chunk = chunk };
	supply->commits = commit;
	reserve(supply, chunk, bytes);
	return true;
}

static int place(struct bp_supply *supply, struct bp_commit *commit, uint64_t size, unsigned holder)
{
	const struct bp_region *region = supply->region;
	const uint64_t bytes = bp_huge_capacity(region, size);

	if (size == 0)
		return -EINVAL;
	if (bytes == 0)
		return -E2BIG;

	bp_supply_collect(supply);
	if (try_to_place(supply, commit, bytes))
		return 0;
	make_room(supply, holder);
	if (try_to_place(supply, commit, bytes))
		return 0;

	const uint64_t staying_bytes = supply->committed_bytes - supply->returning_bytes;
	return supply->returning_bytes > 0 &&
			       staying_bytes + bytes <= region->identity.shape.budget_bytes
		       ? -EINPROGRESS
		       : -ENOMEM;
}

static void forget(struct bp_supply *supply, struct bp_commit *commit)
{
	struct bp_commit **link = &supply->commits;

	while (*link != commit)
		link = &(*link)->next;
	*link = commit->next;
	*commit = (struct bp_commit){ 0 };
}

void bp_supply_abandon(struct bp_supply *supply, struct bp_commit *commit)
{
	if (commit->bytes == 0)
		return;
	forget(supply, commit);
	bp_supply_recount(supply);
}

/* 0 once the buffer has all of its memory. */
static int fill(struct bp_supply *supply, struct bp_commit *commit, unsigned holder)
{
	const uint64_t bytes =
		BP_MIN(commit->bytes - commit->done_bytes, slice(supply, COMMIT_SLICE_BYTES));

	int r = bp_backing_commit_data(&supply->backing, commit->chunk, commit->done_bytes, bytes);
	if (r == 0) {
		commit->done_bytes += bytes;
		r = commit->done_bytes < commit->bytes ? -EINPROGRESS
						       : open_tables(supply, commit->chunk);
	}
	if (r == 0 || r == -EINPROGRESS)
		return r;

	/* The budget had room, but the machine may have it only once our idle memory is back. */
	if (!commit->room_made || supply->returning_bytes > 0) {
		commit->room_made = true;
		make_room(supply, holder);
		return -EINPROGRESS;
	}
	bp_supply_abandon(supply, commit);
	return r;
}

int bp_supply_huge_step(struct bp_supply *supply, struct bp_commit *commit, uint64_t size,
			unsigned holder, uint64_t *handle)
{
	struct bp_region *region = supply->region;

	int r = commit->bytes ? 0 : place(supply, commit, size, holder);
	if (r == 0)
		r = fill(supply, commit, holder);
	if (r < 0)
		return r;

	const uint32_t chunk = commit->chunk;
	const uint64_t index = huge_index(region, chunk);
	const uint64_t tag = bp_chunk_first_tag(&region->chunks[chunk]);
	bp_poke(&bp_chunk_pages(region, chunk)->n_records, BP_HUGE_SLOT + 1);
	bp_poke(&region->chunks[chunk].huge_size, size);
	region->chunks[chunk].seen_ns = bp_now_ns();
	bp_poke(&region->records[index].size_class, BP_CLASS_HUGE);
	atomic_store(&region->records[index].word, bp_word_make(tag, bp_mark_of(holder), 0));
	BP_KILL_POINT("huge.recorded");
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_HUGE);
	BP_KILL_POINT("huge.granted");
	forget(supply, commit);
	publish(supply);
	*handle = bp_handle_make(tag, 0, index);
	return 0;
}

int bp_supply_huge(struct bp_supply *supply, uint64_t size, unsigned holder, uint64_t *handle)
{
	struct bp_commit commit = { 0 };
	int r;

	do
		r = bp_supply_huge_step(supply, &commit, size, holder, handle);
	while (r == -EINPROGRESS);
	return r;
}

/* Starts the clock again if an arena has had the chunk since it was last seen. */
static uint64_t spare_for_ns(struct bp_chunk *chunk, uint64_t now_ns)
{
	const uint32_t n_adoptions = bp_peek(&chunk->n_adoptions);

	if (chunk->seen_ns == 0 || chunk->seen_ns > now_ns ||
	    chunk->seen_adoptions != n_adoptions) {
		chunk->seen_adoptions = n_adoptions;
		chunk->seen_ns = now_ns;
	}
	return now_ns - chunk->seen_ns;
}

unsigned bp_supply_shrink(struct bp_supply *supply, uint64_t age_ns, unsigned n_kept)
{
	struct bp_region *region = supply->region;
	const uint64_t now_ns = bp_now_ns();
	unsigned n_young = 0;
	bool any_old = false;

	/* Arenas take the lowest spare, so it is the higher ones that grow old. */
	bp_bits_foreach(number, region->spare_chunks, region->n_chunks) {
		struct bp_chunk *chunk = &region->chunks[number];

		if (owner_of(region, number) != BP_CHUNK_SPARE)
			continue;
		if (n_kept > 0)
			n_kept--;
		else if (spare_for_ns(chunk, now_ns) < age_ns)
			n_young++;
		else {
			/* Clients must think of asking before the spare is gone. */
			atomic_store(&region->header->committed_bytes, 0);
			bp_swap32(&chunk->owner, BP_CHUNK_SPARE, BP_CHUNK_CHANGING);
			any_old = true;
		}
	}
	if (any_old)
		bp_supply_recount(supply);
	return n_young;
}
