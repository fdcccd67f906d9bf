/* Which kill points a program has, and how often it passes each, kept in a file. */
#pragma once

#include <stdatomic.h>
#include <stddef.h>

#ifndef BP_KILL_POINTS
#define BP_KILL_POINTS
#endif
#include "shm/sync/killpoint.h"

struct coverage_point {
	char name[44];
	atomic_uint n_passes;
};

struct coverage {
	size_t n_points;
	struct coverage_point points[256];
};

/*
 * Enters this program's points into the file, and counts there from now on. A program also starts
 * by itself if $BUFPOOL_KILL_COVERAGE names a file. Only one process may be starting at a time.
 */
void coverage_start(const char *path);
void coverage_stop(void);

/* Makes the file if it is new. */
struct coverage *coverage_map(const char *path);
/* Reads the file and removes it. */
void coverage_collect(const char *path, struct coverage *coverage);

/* Adds the point if it is new. */
struct coverage_point *coverage_find(struct coverage *coverage, const char *name);
