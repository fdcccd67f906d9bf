/* The memory behind a region: gets pages from the kernel and gives them back. No bookkeeping. */
#pragma once

#include "shm/manage/thp.h"

struct bp_backing {
	const struct bp_region *region;
	int fd; /* the region's file, or -1 for private memory; not owned */
	int data_fd; /* the huge-page file, or -1; not owned */
	uint64_t granule_bytes; /* a hole is a multiple of this; at most a chunk */
	struct bp_thp_state thp; /* off, until the owner calls bp_thp_init() */
};

void bp_backing_init(struct bp_backing *backing, const struct bp_region *region, int fd,
		     int data_fd);

/*
 * Offsets count from the start of a chunk. A commit is for bytes that no buffer uses, and fails
 * with -ENOSPC if the backing file system has no room, with -ENOMEM if memory has none, or as
 * fallocate() does.
 */
int bp_backing_commit_data(struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			   uint64_t bytes);
int bp_backing_punch_data(const struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			  uint64_t bytes);

/* Makes huge pages of the whole blocks among these bytes, if it can. Their contents stay. */
void bp_backing_collapse(struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			 uint64_t bytes);

/* Whether any of these bytes has memory that has been touched. */
bool bp_backing_has_data(const struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			 uint64_t bytes);

/* Gives a chunk zeroed tables, with the first row of records. */
int bp_backing_commit_tables(const struct bp_backing *backing, uint32_t chunk);
int bp_backing_punch_tables(const struct bp_backing *backing, uint32_t chunk);

/*
 * Commit again the tables, or the buffer bytes, that are in use. A copy of a backing file may have
 * holes where the original had zeros, and touching one on a full file system would raise SIGBUS.
 * The second needs the maps of holes to be right.
 */
int bp_backing_restore_tables(const struct bp_backing *backing);
int bp_backing_restore_data(const struct bp_backing *backing);
