/* Finds the holes of a sparse source, so that a copy can leave them out. */
#pragma once

#include <stdint.h>

/* Offsets in a file: the hole before `start` holds nothing, and there may be another from `end`. */
struct bp_extent {
	int64_t start;
	int64_t end; /* INT64_MAX if no hole is known to follow */
};

/* The first data at or after `offset`. Leaves the descriptor's position at the file's end. */
struct bp_extent bp_next_extent(int fd, int64_t offset);
