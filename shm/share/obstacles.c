#include "shm/share/obstacles.h"

#include "shm/region/buffer.h"
#include "shm/region/memory-table.h"
#include "shm/share/walk.h"

struct finder {
	struct bp_obstacles *obstacles;
	const struct bp_region *region;
	uint64_t above_bytes;
};

static void add_if_live(void *context, const struct bp_visited_word *visited)
{
	const struct finder *finder = context;
	struct bp_obstacles *obstacles = finder->obstacles;

	if (!bp_word_is_live(visited->word) ||
	    bp_buffer_capacity(finder->region, visited->index) <= finder->above_bytes)
		return;
	if (obstacles->n == obstacles->n_allocated) {
		const size_t n_allocated = BP_MAX(2 * obstacles->n, 64);
		uint64_t *buffers = reallocarray(obstacles->buffers, n_allocated, sizeof(*buffers));

		if (!buffers)
			return;
		obstacles->buffers = buffers;
		obstacles->n_allocated = n_allocated;
	}
	obstacles->buffers[obstacles->n++] = bp_handle_make(visited->word, 0, visited->index);
}

void bp_obstacles_find(struct bp_obstacles *obstacles, const struct bp_region *region,
		       uint64_t above_bytes)
{
	struct finder finder = { obstacles, region, above_bytes };

	obstacles->n = 0;
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		bp_walk_records(region, chunk, add_if_live, &finder);
}

static bool is_live(const struct bp_region *region, uint64_t buffer)
{
	const uint64_t index = bp_handle_index(buffer);

	if (!bp_record_exists(region, index))
		return false;

	const uint64_t word = atomic_load(&region->records[index].word);
	return bp_word_is_live(word) && bp_handle_make(word, 0, index) == buffer;
}

bool bp_obstacles_update(struct bp_obstacles *obstacles, const struct bp_region *region)
{
	const size_t n_before = obstacles->n;

	obstacles->n = 0;
	for (size_t i = 0; i < n_before; i++)
		if (is_live(region, obstacles->buffers[i]))
			obstacles->buffers[obstacles->n++] = obstacles->buffers[i];
	return obstacles->n < n_before;
}

void bp_obstacles_fini(struct bp_obstacles *obstacles)
{
	free(obstacles->buffers);
	*obstacles = (struct bp_obstacles){ 0 };
}

/* The memory that a buffer keeps in use: its run, its whole subpage, or a huge buffer's chunks. */
struct footprint {
	uint64_t bytes; /* counted against the budget */
	uint64_t address_bytes; /* of address space; a huge buffer takes whole chunks */
};

static struct footprint footprint_of(const struct bp_region *region, unsigned size_class,
				     uint64_t huge_capacity)
{
	const uint64_t run_bytes = (uint64_t)region->classes.table[size_class].n_pages
				   << region->page_shift;

	if (run_bytes > 0)
		return (struct footprint){ run_bytes, run_bytes };
	return (struct footprint){ huge_capacity,
				   bp_align_up(huge_capacity, bp_chunk_bytes(region)) };
}

static struct footprint footprint_of_buffer(const struct bp_region *region, uint64_t buffer)
{
	const uint64_t index = bp_handle_index(buffer);

	/*
	 * The buffer may have been released since it was listed, and its chunk may have gone back
	 * to the kernel.
	 */
	if (!bp_record_exists(region, index))
		return (struct footprint){ 0 };
	return footprint_of(region, bp_load_relaxed(&region->records[index].size_class),
			    bp_buffer_capacity(region, index));
}

static struct footprint footprint_of_request(const struct bp_region *region, uint64_t size)
{
	return footprint_of(region, bp_class_of(&region->classes, size),
			    bp_align_up(size, region->identity.commit_unit));
}

/* The offset of the buffer's run or subpage in the region's data. */
static uint64_t offset_of(const struct bp_region *region, uint64_t buffer)
{
	return (uint64_t)(bp_index_data(region, bp_handle_index(buffer), 0) - region->data);
}

uint64_t bp_obstacles_room(const struct bp_obstacles *obstacles, const struct bp_region *region)
{
	uint64_t room_bytes = bp_region_budget(region), last_offset = UINT64_MAX;

	for (size_t i = 0; i < obstacles->n; i++) {
		const uint64_t offset = offset_of(region, obstacles->buffers[i]);
		const uint64_t bytes = footprint_of_buffer(region, obstacles->buffers[i]).bytes;

		if (offset != last_offset)
			room_bytes -= BP_MIN(bytes, room_bytes);
		last_offset = offset;
	}
	return room_bytes;
}

/*
 * The lowest offset from `start` on at which the allocator could place `bytes`. The buddy policy
 * aligns a run to its size; the packed policy only keeps it from crossing a chunk's end.
 */
static uint64_t first_fit(const struct bp_region *region, uint64_t start, uint64_t bytes)
{
	const uint64_t chunk_bytes = bp_chunk_bytes(region);

	if (!region->packed)
		return bp_align_up(start, BP_MIN(bytes, chunk_bytes));
	return start % chunk_bytes + bytes <= chunk_bytes ? start : bp_align_up(start, chunk_bytes);
}

/*
 * How many bytes of the region's address space can hold buffers. If the kernel cannot punch holes,
 * every page that was once used stays resident. The daemon then uses only the lower addresses, to
 * limit that memory.
 */
static uint64_t usable_bytes(const struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_served(region);

	if (table && atomic_load(&table->cannot_punch))
		return bp_kept_bytes_max(region, bp_region_budget(region));
	return (uint64_t)region->n_chunks << region->chunk_shift;
}

bool bp_obstacles_leave_gap(const struct bp_obstacles *obstacles, const struct bp_region *region,
			    uint64_t size)
{
	const uint64_t bytes = footprint_of_request(region, size).address_bytes;
	uint64_t gap_start = 0;

	for (size_t i = 0; i < obstacles->n; i++) {
		const uint64_t offset = offset_of(region, obstacles->buffers[i]);

		if (first_fit(region, gap_start, bytes) + bytes <= offset)
			return true;

		const uint64_t end =
			offset + footprint_of_buffer(region, obstacles->buffers[i]).address_bytes;
		gap_start = BP_MAX(gap_start, end);
	}
	return first_fit(region, gap_start, bytes) + bytes <= usable_bytes(region);
}

bool bp_obstacles_allow(const struct bp_obstacles *obstacles, const struct bp_region *region,
			uint64_t size)
{
	return footprint_of_request(region, size).bytes <= bp_obstacles_room(obstacles, region) &&
	       bp_obstacles_leave_gap(obstacles, region, size);
}
