/*
 * Netty's memoryMap: a complete binary tree in a byte array, with the root at index 1. A node's
 * byte is the smallest depth at which its subtree has a wholly free node, or max_order + 1.
 * Runs are a power of two of pages. Even a damaged map causes no access out of bounds.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

void bp_buddy_reset(uint8_t *map, unsigned max_order);

/*
 * Takes the leftmost free run and up to `n_runs` - 1 that follow it directly, and leaves how many
 * in `n_runs`. Returns the first page, or -1.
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
