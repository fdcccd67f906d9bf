/*
 * Answers whether an allocation could succeed if every buffer were freed except for a listed set,
 * the "obstacles". Buffers never move, so obstacles can be in the way in two ways: their bytes
 * count against the budget, and their addresses may leave no gap that is long enough.
 *
 * The list is in the caller's private memory, and is read from the records with no lock.
 */
#pragma once

#include "shm/region/region.h"

/* A list of live buffers that are assumed to stay. Initialize it to zeros. */
struct bp_obstacles {
	uint64_t *buffers; /* generation | record index, in the order of their addresses */
	size_t n, n_allocated;
};

/*
 * Lists the buffers that are live now, and whose capacity is above `above_bytes`. If the process is
 * out of memory, some are left out.
 */
void bp_obstacles_find(struct bp_obstacles *obstacles, const struct bp_region *region,
		       uint64_t above_bytes);

/* Removes the buffers from the list that have been released meanwhile. True if it removed any. */
bool bp_obstacles_update(struct bp_obstacles *obstacles, const struct bp_region *region);

void bp_obstacles_fini(struct bp_obstacles *obstacles);

/* The budget minus the bytes of the obstacles. A small buffer counts as its whole subpage. */
uint64_t bp_obstacles_room(const struct bp_obstacles *obstacles, const struct bp_region *region);

/* Whether the obstacles leave an address range for a buffer of this size, whatever the budget. */
bool bp_obstacles_leave_gap(const struct bp_obstacles *obstacles, const struct bp_region *region,
			    uint64_t size);

/* Whether the obstacles leave both enough budget and an address range for a buffer of this size. */
bool bp_obstacles_allow(const struct bp_obstacles *obstacles, const struct bp_region *region,
			uint64_t size);
