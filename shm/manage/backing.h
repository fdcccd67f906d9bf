/* The memory behind a region: gets pages from the kernel and gives them back. No bookkeeping. */
#pragma once

#include "shm/region/region.h"

struct bp_backing {
	const struct bp_region *region;
	int fd; /* the region's file, or -1 for private memory; not owned */
	int data_fd; /* the huge-page file, or -1; not owned */
};

/* A commit fails with -ENOSPC if the backing file system has no room, and else with -ENOMEM. */
int bp_backing_commit_data(const struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			   uint64_t bytes);

/* Gives a chunk zeroed tables, with the first row of records. */
int bp_backing_commit_tables(const struct bp_backing *backing, uint32_t chunk);

int bp_backing_punch_data(const struct bp_backing *backing, uint32_t chunk, uint32_t n_chunks);
int bp_backing_punch_tables(const struct bp_backing *backing, uint32_t chunk);

/*
 * Commits again all that a backing file has in use. A copy of the file may have holes where the
 * original had zeros, and touching one on a full file system would raise SIGBUS.
 */
int bp_backing_restore(const struct bp_backing *backing);
