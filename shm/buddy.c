#include "shm/buddy.h"

#include <string.h>

#include "util/util.h"

void bp_buddy_reset(uint8_t *map, unsigned max_order)
{
	map[0] = 0;
	for (unsigned depth = 0; depth <= max_order; depth++)
		memset(map + (1U << depth), (int)depth, 1U << depth);
}

/* Sets a node at `depth`, and its ancestors as far as they change. */
static void update(uint8_t *map, uint32_t node, unsigned depth, unsigned value)
{
	map[node] = (uint8_t)value;
	for (; node > 1; node >>= 1, depth--) {
		const unsigned sibling = map[node ^ 1];

		value = value == depth && sibling == depth ? depth - 1 : BP_MIN(value, sibling);
		if (map[node >> 1] == value)
			return;
		map[node >> 1] = (uint8_t)value;
	}
}

int32_t bp_buddy_take(uint8_t *map, unsigned max_order, uint32_t n_pages)
{
	const unsigned order = bp_log2(n_pages), depth = max_order - order;
	uint32_t node = 1;

	if (map[1] > depth)
		return -1;
	for (unsigned i = 0; i < depth; i++)
		node = 2 * node + (map[2 * (size_t)node] > depth);
	if (map[node] != depth)
		return -1;
	update(map, node, depth, max_order + 1);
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
	update(map, node, depth, max_order + 1);
	return true;
}

void bp_buddy_give(uint8_t *map, unsigned max_order, uint32_t page, uint32_t n_pages)
{
	const unsigned order = bp_log2(n_pages), depth = max_order - order;

	update(map, ((1U << max_order) + page) >> order, depth, depth);
}
