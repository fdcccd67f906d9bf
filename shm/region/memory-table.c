#include "shm/region/memory-table.h"

static const struct {
	const char *name, *description;
} thp_texts[BP_THP_STATES] = {
	[BP_THP_UNKNOWN] = { "unknown", "the daemon has not tried them" },
	[BP_THP_WORKS] = { "works", "in use" },
	[BP_THP_SCARCE] = { "scarce", "the kernel had none to give at the last commit, because "
				      "memory is short or fragmented" },
	[BP_THP_REFUSED] = { "refused",
			     "the kernel refuses them: it is older than 6.1, has none of "
			     "2 MiB, or denies them to shared memory or to the daemon" },
	[BP_THP_SMALL_CHUNKS] = { "small-chunks", "a chunk is smaller than 2 MiB" },
	[BP_THP_ON_DISK] = { "on-disk", "the backing file is not in memory" },
	[BP_THP_HUGETLB] = { "hugetlb", "not needed, as the pool is on reserved huge pages" },
	[BP_THP_OFF] = { "off", "switched off in the settings" },
};

static size_t blocks_per_chunk(const struct bp_region *region)
{
	return region->n_pages >> bp_block_order(region);
}

size_t bp_memory_table_bytes(const struct bp_region *region)
{
	const size_t chunk_bytes = sizeof(struct bp_chunk_memory) +
				   bp_bits_words(region->n_pages) * sizeof(uint64_t) +
				   blocks_per_chunk(region) * sizeof(struct bp_block_activity);

	return sizeof(struct bp_memory_table) + bp_bits_words(region->n_chunks) * sizeof(uint64_t) +
	       region->n_chunks * chunk_bytes;
}

struct bp_block_activity *bp_chunk_activity(const struct bp_region *region, uint32_t chunk)
{
	struct bp_block_activity *blocks = (void *)bp_chunk_hole_map(region, region->n_chunks);

	return blocks + chunk * blocks_per_chunk(region);
}

bool bp_arena_may_grow(const struct bp_region *region, uint32_t arena)
{
	const struct bp_memory_table *table = bp_memory_served(region);

	if (!table)
		return bp_region_may_grow(region);
	return bp_region_may_grow(region) &&
	       (!atomic_load(&table->crowded) || atomic_load(&table->arena_has_holes[arena]));
}

enum bp_thp bp_region_thp(const struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_served(region);
	const uint32_t thp = table ? atomic_load(&table->thp) : BP_THP_UNKNOWN;

	return thp < BP_THP_STATES ? thp : BP_THP_UNKNOWN;
}

const char *bp_thp_name(enum bp_thp thp)
{
	return thp_texts[thp].name;
}

const char *bp_thp_describe(enum bp_thp thp)
{
	return thp_texts[thp].description;
}

bool bp_chunk_next_committed(const struct bp_region *region, uint32_t chunk, uint32_t *start,
			     uint32_t *end)
{
	*end = region->n_pages;
	if (bp_chunk_hole_bytes(region, chunk) > 0) {
		const _Atomic uint64_t *holes = bp_chunk_hole_map(region, chunk);

		while (*start < region->n_pages && bp_bits_test(holes, *start))
			++*start;

		const uint32_t next_hole = bp_bits_next(holes, region->n_pages, *start + 1);
		*end = BP_MIN(next_hole, region->n_pages);
	}
	return *start < region->n_pages;
}
