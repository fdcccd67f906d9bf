#include "shm/alloc/buddy.h"

#include "util/tsan.h"
#include "util/util.h"

void bp_buddy_reset(uint8_t *map, unsigned max_order)
{
	map[0] = 0;
	for (unsigned depth = 0; depth <= max_order; depth++)
		bp_table_fill(map + (1U << depth), (int)depth, 1U << depth);
}

static unsigned parent_value(unsigned one, unsigned other, unsigned depth)
{
	return one == depth && other == depth ? depth - 1 : BP_MIN(one, other);
}

/* Sets `n` neighbouring nodes at `depth` to `value`, and then recomputes their ancestors. */
static inline void update(uint8_t *map, size_t node, size_t n, unsigned depth, unsigned value)
{
	size_t last = node + n - 1;

	for (size_t i = node; i <= last; i++)
		map[i] = (uint8_t)value;
	for (; node < last; node >>= 1, last >>= 1, depth--)
		for (size_t i = node >> 1; i <= last >> 1; i++)
			map[i] = (uint8_t)parent_value(map[2 * i], map[2 * i + 1], depth);

	for (value = map[node]; node > 1; node >>= 1, depth--) {
		value = parent_value(value, map[node ^ 1], depth);
		if (map[node >> 1] == value)
			return;
		map[node >> 1] = (uint8_t)value;
	}
}

int32_t bp_buddy_take(uint8_t *map, unsigned max_order, uint32_t n_pages, uint32_t *n_runs)
{
	const unsigned order = bp_log2(n_pages), depth = max_order - order;
	unsigned level = 0;
	size_t node = 1;

	if (map[1] > depth)
		return -1;

	/*
	 * Descend towards the leftmost free node at `depth`. A node whose byte equals its own level
	 * is wholly free, so stop there: the runs are its leftmost descendants.
	 */
	for (; level < depth && map[node] != level; level++)
		node = 2 * node + (map[2 * node] > depth);
	if (map[node] != level)
		return -1;
	node <<= depth - level;
	*n_runs = BP_MIN(*n_runs, 1U << (depth - level));
	update(map, node, *n_runs, depth, max_order + 1);
	return (int32_t)((node << order) - (1U << max_order));
}

bool bp_buddy_reserve(uint8_t *map, unsigned max_order, uint32_t page, uint32_t n_pages)
{
	const unsigned order = bp_log2(n_pages), depth = max_order - order;
	const uint32_t node = ((1U << max_order) + page) >> order;

	if (page % n_pages || map[node] != depth)
		return false;
	for (uint32_t above = node >> 1; above; above >>= 1)
		if (map[above] > max_order)
			return false;
	update(map, node, 1, depth, max_order + 1);
	return true;
}

void bp_buddy_give(uint8_t *map, unsigned max_order, uint32_t page, uint32_t n_pages,
		   uint32_t n_runs)
{
	const unsigned order = bp_log2(n_pages), depth = max_order - order;

	update(map, ((1U << max_order) + page) >> order, n_runs, depth, depth);
}
