#include "shm/region/classes.h"

#include <string.h>

#define TINY_LIMIT 512U
#define DIRECT_IO_ALIGNMENT 4096U
#define SUBPAGE_PAGES_MAX 16U

static uint64_t next_size(uint64_t size, enum bp_policy policy)
{
	if (size < TINY_LIMIT)
		return size + 16;
	if (policy == BP_POLICY_BUDDY)
		return size * 2;

	/*
	 * From 64 KiB to 4 MiB, use twice as many classes, because rounding up wastes the most
	 * bytes there. From 4 KiB on, every class's size is a multiple of O_DIRECT's alignment.
	 */
	const unsigned n_per_doubling = size >= 64 * BP_KIB && size < 4 * BP_MIB ? 16 : 8;
	const uint64_t step = (UINT64_C(1) << bp_log2(size)) / n_per_doubling;
	return size + (size < DIRECT_IO_ALIGNMENT ? step : BP_MAX(step, DIRECT_IO_ALIGNMENT));
}

/*
 * How many pages a subpage has, if its slots have `size` bytes. It is the fewest pages that waste
 * at most 1/32 of the subpage after the last slot. If no number does, it is the one that wastes
 * least.
 */
static uint32_t packed_subpage_pages(uint32_t size, const struct bp_shape *shape)
{
	/*
	 * A chunk's records are laid out in rows (region.h), and the first row has page_bytes /
	 * 1024 records for each page. For sizes from 1 KiB on, limit a subpage to that many slots.
	 * The other rows are then never touched, and take no memory.
	 */
	const uint32_t n_slots_max = shape->page_bytes / (size < 1024 ? 16 : 1024);
	const uint32_t n_pages_max = BP_MIN(SUBPAGE_PAGES_MAX, 1U << shape->max_order);
	uint32_t best = (size + shape->page_bytes - 1) / shape->page_bytes;

	for (uint32_t n = best + 1; n <= n_pages_max; n++) {
		const uint64_t best_waste = best * shape->page_bytes % size;
		const uint64_t waste = n * shape->page_bytes % size;

		if (best_waste * 32 <= (uint64_t)best * shape->page_bytes ||
		    n * shape->page_bytes / size > n_slots_max)
			break;
		if (waste * best < best_waste * n)
			best = n;
	}
	return best;
}

static struct bp_class describe(uint32_t size, const struct bp_shape *shape)
{
	const bool buddy = shape->policy == BP_POLICY_BUDDY;

	if (size % shape->page_bytes == 0) {
		const uint32_t n_pages = size / shape->page_bytes;
		const uint32_t depth = shape->max_order - (buddy ? bp_log2(n_pages) : 0);

		return (struct bp_class){ size, (uint16_t)n_pages, 1, (uint8_t)depth };
	}

	const uint32_t n_pages = buddy ? 1 : packed_subpage_pages(size, shape);
	const uint32_t n_slots = n_pages * shape->page_bytes / size;
	return (struct bp_class){ size, (uint16_t)n_pages, (uint16_t)n_slots, BP_KIND_SUBPAGE };
}

void bp_classes_init(struct bp_classes *classes, const struct bp_shape *shape)
{
	const uint64_t chunk_bytes = (uint64_t)shape->page_bytes << shape->max_order;
	unsigned step = 0;

	memset(classes, 0, sizeof(*classes));
	classes->n = 1;
	for (uint64_t size = 16; size <= chunk_bytes; size = next_size(size, shape->policy)) {
		for (; step <= bp_size_step(size); step++)
			classes->by_step[step] = (uint8_t)classes->n;
		classes->table[classes->n++] = describe((uint32_t)size, shape);
	}
}
