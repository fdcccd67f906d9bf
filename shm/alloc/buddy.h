/*
 * A buddy allocator for a chunk's pages, which hands out runs whose length is a power of two.
 *
 * Its map is a complete binary tree in a byte array (Netty's memoryMap). The root, at index 1,
 * stands for the whole chunk, and each leaf for one page. A node's byte is the smallest depth at
 * which its subtree has a wholly free node, or max_order + 1 if it has none. Even a damaged map
 * causes no access out of bounds.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

void bp_buddy_reset(uint8_t *map, unsigned max_order);

/*
 * Allocates up to `*n_runs` adjacent runs of `n_pages` each, starting at the leftmost free one, and
 * stores in `*n_runs` how many it got. Returns the first page, or -1 if no run is free.
 */
int32_t bp_buddy_take(uint8_t *map, unsigned max_order, uint32_t n_pages, uint32_t *n_runs);

/* Takes one particular run; false if it is misaligned or not free. */
bool bp_buddy_reserve(uint8_t *map, unsigned max_order, uint32_t page, uint32_t n_pages);

void bp_buddy_give(uint8_t *map, unsigned max_order, uint32_t page, uint32_t n_pages,
		   uint32_t n_runs);

static inline uint32_t bp_buddy_longest(const uint8_t *map, unsigned max_order)
{
	const unsigned depth = map[1];

	return depth > max_order ? 0 : 1U << (max_order - depth);
}
