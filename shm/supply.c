#include "shm/supply.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

#include "shm/killpoint.h"
#include "shm/walk.h"

#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

/* Zeroes private memory, and gives back the whole pages of it. */
static int discard_private(uint8_t *start, size_t bytes)
{
	const size_t page_bytes = (size_t)sysconf(_SC_PAGESIZE);
	const size_t to_border = bp_align_up((uintptr_t)start, page_bytes) - (uintptr_t)start;
	const size_t lead = BP_MIN(to_border, bytes);
	const size_t whole = (bytes - lead) / page_bytes * page_bytes;

	memset(start, 0, lead);
	memset(start + lead + whole, 0, bytes - lead - whole);
	return madvise(start + lead, whole, MADV_DONTNEED) < 0 ? bp_errno() : 0;
}

/* Commits (mode 0) or punches a part of the region, in whichever file holds it. */
static int change(const struct bp_supply *supply, int mode, void *address, size_t bytes)
{
	const struct bp_region *region = supply->region;
	uint8_t *start = address;
	const bool apart = supply->data_fd >= 0 && start >= region->data;

	if (supply->fd < 0)
		return mode == PUNCH ? discard_private(start, bytes) : 0;

	while (fallocate(apart ? supply->data_fd : supply->fd, mode,
			 start - (apart ? region->data : region->base), (off_t)bytes) < 0) {
		if (errno == ENOSPC || errno == EDQUOT)
			return region->identity.flags & BP_REGION_FILE ? -ENOSPC : -ENOMEM;
		if (errno != EINTR)
			return bp_errno();
	}
	return 0;
}

static uint32_t owner_of(const struct bp_region *region, uint32_t chunk)
{
	return atomic_load(&region->chunks[chunk].owner);
}

static uint8_t *data_of(const struct bp_region *region, uint32_t chunk)
{
	return bp_place_data(region, (struct bp_place){ .chunk = chunk }, 0);
}

static void set_committed(struct bp_supply *supply, uint64_t bytes)
{
	supply->committed_bytes = bytes;
	atomic_store(&supply->region->header->committed_bytes, bytes);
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

static int punch_metadata(const struct bp_supply *supply, uint32_t chunk)
{
	const struct bp_region *region = supply->region;
	const size_t n_records = (size_t)1 << region->record_shift;
	const size_t n_cells = (size_t)1 << region->cell_shift;
	const struct {
		void *start;
		size_t bytes;
	} parts[] = {
		{ region->records + chunk * n_records, n_records * sizeof(*region->records) },
		{ region->cells + chunk * n_cells, n_cells * sizeof(*region->cells) },
		{ region->annexes + chunk * n_records, n_records * sizeof(*region->annexes) },
		{ region->annexes + region->n_records + chunk * n_cells,
		  n_cells * sizeof(*region->annexes) },
		{ bp_chunk_book(region, chunk), region->book.bytes },
	};
	int r = 0;

	for (size_t i = 0; i < BP_ARRAY_SIZE(parts) && r == 0; i++)
		r = change(supply, PUNCH, parts[i].start, parts[i].bytes);
	return r;
}

static void vacate(const struct bp_region *region, uint32_t chunk)
{
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_VACANT);
	BP_KILL_POINT("return.vacated");
	bp_bits_clear(region->used_chunks, chunk);
}

/* Returns a CHANGING chunk and its tails. If the kernel refuses, a recount tries again. */
static void give_back(struct bp_supply *supply, uint32_t chunk)
{
	struct bp_region *region = supply->region;
	const uint64_t bytes = bp_chunk_committed(region, chunk);
	uint32_t end = chunk + 1;

	while (end < region->n_chunks && owner_of(region, end) == BP_CHUNK_TAIL)
		end++;

	BP_KILL_POINT("return.begun");
	bp_bits_clear(region->spare_chunks, chunk);
	if (atomic_load(&region->record_limits[chunk]))
		save_generations(region, chunk);
	atomic_store(&region->record_limits[chunk], 0);
	BP_KILL_POINT("return.closed");
	if (punch_metadata(supply, chunk) < 0 ||
	    change(supply, PUNCH, data_of(region, chunk),
		   (size_t)(end - chunk) << region->chunk_shift) < 0)
		return;
	BP_KILL_POINT("return.punched");

	while (end > chunk)
		vacate(region, --end);
	set_committed(supply, supply->committed_bytes - BP_MIN(bytes, supply->committed_bytes));
	atomic_fetch_add(&region->header->counters.n_returns, 1);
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

static int commit_memory(const struct bp_supply *supply, uint32_t chunk, uint64_t bytes)
{
	const struct bp_region *region = supply->region;
	int r = change(supply, 0, data_of(region, chunk), bytes);

	/* In a memfd the metadata stays sparse: a write there cannot run out of room. */
	if (r == 0 && region->identity.flags & BP_REGION_FILE) {
		r = change(supply, 0, bp_chunk_book(region, chunk), region->book.bytes);
		if (r == 0)
			r = change(supply, 0,
				   &region->records[(uint64_t)chunk << region->record_shift],
				   sizeof(struct bp_record) << region->row_shift);
	}
	if (r == 0 && region->identity.flags & BP_REGION_PREFAULT)
		madvise(data_of(region, chunk), bytes, MADV_POPULATE_WRITE);
	return r;
}

/* Leaves the chunk CHANGING, with its memory and its first row of records. */
static int commit(struct bp_supply *supply, uint32_t chunk, uint64_t bytes)
{
	struct bp_region *region = supply->region;

	occupy(region, chunk, bytes, BP_CHUNK_CHANGING);
	for (uint64_t i = 1; i << region->chunk_shift < bytes; i++)
		occupy(region, chunk + (uint32_t)i, bytes - (i << region->chunk_shift),
		       BP_CHUNK_TAIL);
	BP_KILL_POINT("commit.begun");

	/* The hint follows only on success: until then, clients must still think of asking. */
	supply->committed_bytes += bytes;
	const int r = commit_memory(supply, chunk, bytes);
	if (r < 0) {
		give_back(supply, chunk);
		return r;
	}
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

static uint64_t huge_index(const struct bp_region *region, uint32_t chunk)
{
	return bp_place_index(region, (struct bp_place){ chunk, 0, BP_HUGE_SLOT });
}

void bp_supply_recount(struct bp_supply *supply)
{
	struct bp_region *region = supply->region;
	uint64_t bytes = 0;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		if (owner_of(region, chunk) == BP_CHUNK_CHANGING)
			give_back(supply, chunk);
		if (owner_of(region, chunk) == BP_CHUNK_VACANT)
			bp_bits_clear(region->used_chunks, chunk);
		if (owner_of(region, chunk) == BP_CHUNK_SPARE)
			bp_bits_set(region->spare_chunks, chunk);
		bytes += bp_chunk_committed(region, chunk);
	}
	set_committed(supply, bytes);
}

void bp_supply_init(struct bp_supply *supply, struct bp_region *region, int fd, int data_fd)
{
	*supply = (struct bp_supply){ .region = region, .fd = fd, .data_fd = data_fd };
	bp_supply_recount(supply);
	atomic_store(&region->header->huge_released, 1);
	bp_supply_collect(supply);
}

void bp_supply_collect(struct bp_supply *supply)
{
	struct bp_region *region = supply->region;

	/* 2 keeps clients asking while this is under way; a new release sets 1 again. */
	if (!atomic_load(&region->header->huge_released))
		return;
	atomic_store(&region->header->huge_released, 2);

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const struct bp_record *record = &region->records[huge_index(region, chunk)];

		if (owner_of(region, chunk) == BP_CHUNK_HUGE &&
		    bp_word_state(atomic_load(&record->word)) == BP_STATE_PENDING) {
			atomic_store(&region->chunks[chunk].owner, BP_CHUNK_CHANGING);
			give_back(supply, chunk);
		}
	}
	bp_swap32(&region->header->huge_released, 2, 0);
}

int bp_supply_grow(struct bp_supply *supply)
{
	struct bp_region *region = supply->region;
	const uint64_t bytes = bp_chunk_bytes(region);
	uint32_t chunk = 0;

	bp_supply_collect(supply);
	if (!has_spare(region) && !affords(supply, bytes))
		bp_supply_recount(supply);
	if (has_spare(region))
		return 0;

	while (chunk < region->n_chunks && !is_vacant(region, chunk))
		chunk++;
	if (chunk == region->n_chunks || !affords(supply, bytes))
		return -ENOMEM;

	const int r = commit(supply, chunk, bytes);
	if (r < 0)
		return r;
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_SPARE);
	BP_KILL_POINT("commit.spare");
	bp_bits_set(region->spare_chunks, chunk);
	set_committed(supply, supply->committed_bytes);
	return 0;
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

static int commit_huge(struct bp_supply *supply, uint64_t bytes, uint32_t *chunk)
{
	if (!affords(supply, bytes))
		return -ENOMEM;
	*chunk = find_gap(supply->region, bytes);
	return *chunk < supply->region->n_chunks ? commit(supply, *chunk, bytes) : -ENOMEM;
}

int bp_supply_huge(struct bp_supply *supply, uint64_t size, unsigned holder, uint64_t *handle)
{
	struct bp_region *region = supply->region;
	const uint64_t bytes = bp_huge_capacity(region, size);
	uint32_t chunk;

	if (size == 0)
		return -EINVAL;
	if (bytes == 0)
		return -E2BIG;

	bp_supply_collect(supply);
	int r = commit_huge(supply, bytes, &chunk);
	if (r < 0) {
		bp_supply_recount(supply);
		bp_supply_shrink(supply, 0, 0);
		r = commit_huge(supply, bytes, &chunk);
	}
	if (r < 0)
		return r;

	const uint64_t index = huge_index(region, chunk);
	const uint64_t tag = bp_chunk_first_tag(&region->chunks[chunk]);
	bp_poke(&bp_chunk_pages(region, chunk)->n_records, BP_HUGE_SLOT + 1);
	bp_poke(&region->chunks[chunk].huge_size, size);
	bp_poke(&region->records[index].size_class, BP_CLASS_HUGE);
	atomic_store(&region->records[index].word, bp_word_make(tag, bp_mark_of(holder), 0));
	BP_KILL_POINT("huge.recorded");
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_HUGE);
	BP_KILL_POINT("huge.granted");
	set_committed(supply, supply->committed_bytes);
	*handle = bp_handle_make(tag, 0, index);
	return 0;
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
			if (bp_swap32(&chunk->owner, BP_CHUNK_SPARE, BP_CHUNK_CHANGING))
				give_back(supply, number);
		}
	}
	set_committed(supply, supply->committed_bytes);
	return n_young;
}
