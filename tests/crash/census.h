/* Which kill points a program has, and how often it passes each, kept in a file. */
#pragma once

#include <stdatomic.h>
#include <stddef.h>

#ifndef BP_KILL_POINTS
#define BP_KILL_POINTS
#endif
#include "shm/sync/killpoint.h"

struct census_point {
	char name[44];
	atomic_uint n_passes;
};

struct census {
	size_t n_points;
	struct census_point points[256];
};

/*
 * Enters this program's points into the file, and counts there from now on. A program also starts
 * by itself if $BUFPOOL_KILL_CENSUS names a file. Only one process may be starting at a time.
 */
void census_start(const char *path);
void census_stop(void);

/* Reads the file and removes it. */
void census_collect(const char *path, struct census *census);

/* Adds the point if it is new. */
struct census_point *census_find(struct census *census, const char *name);
