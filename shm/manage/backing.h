/*
 * The memory behind a region: the system calls that get pages from the kernel and give them back.
 * The committer (committer.h) does the accounting.
 *
 * A punched range reads as zeros. A new chunk's tables rely on that, and so does bp_alloc_zeroed(),
 * which does not clear a new huge buffer. So where the kernel cannot punch holes, the functions
 * that punch write zeros instead, and the pages stay.
 */
#pragma once

#include "shm/manage/file-range.h"
#include "shm/manage/thp.h"

struct bp_backing {
	const struct bp_region *region;
	int fd; /* the region's file, or -1 for private memory; not owned */
	int data_fd; /* the huge-page file, or -1; not owned */
	struct bp_extension_file extension; /* its descriptor is -1 until the owner sets it */
	bool can_punch;
	/* A hole's length is a multiple of this, which is at most a chunk. */
	uint64_t granule_bytes;
	struct bp_thp_state thp; /* off, until the owner calls bp_thp_init() */
};

void bp_backing_init(struct bp_backing *backing, const struct bp_region *region, int fd,
		     int data_fd);

/*
 * The file range behind a part of the region's tables or data. With huge pages, the data is in a
 * second file.
 */
struct bp_file_range bp_backing_range(const struct bp_backing *backing, void *address,
				      uint64_t bytes);

/* A table that has `place_bytes` for each chunk, such as the records or the cells. */
struct bp_chunk_table {
	void *start;
	uint64_t place_bytes;
};

#define BP_CHUNK_TABLES 5U

struct bp_chunk_table bp_chunk_table(const struct bp_region *region, unsigned number);

/*
 * Commit and punch buffer memory; offsets count from the start of the chunk. Commit only bytes that
 * no buffer uses. A commit fails with -ENOSPC if the backing file system has no room, with -ENOMEM
 * if memory has none, or as fallocate() does.
 */
int bp_backing_commit_data(struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			   uint64_t bytes);
int bp_backing_punch_data(const struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			  uint64_t bytes);

/* Tries to turn each aligned 2 MiB in this range into a transparent huge page, keeping its data. */
void bp_backing_collapse(struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			 uint64_t bytes);

/* Whether the file has data (as SEEK_DATA sees it) in this range, which a punch would free. */
bool bp_backing_has_data(const struct bp_backing *backing, uint32_t chunk, uint64_t offset,
			 uint64_t bytes);

/*
 * Both functions zero a chunk's records, cells and metadata. If touching an unallocated page could
 * raise SIGBUS (bp_region_can_run_out()), the commit also allocates the pages that are needed
 * first: the metadata, the first row of records and, in a backing file, the first cells.
 */
int bp_backing_commit_tables(const struct bp_backing *backing, uint32_t chunk);
int bp_backing_punch_tables(const struct bp_backing *backing, uint32_t chunk);

/*
 * These allocate any missing pages of the tables in use, and of the buffer memory in use. They are
 * for a backing file that has been copied: the copy may be sparse where the original had zeros, and
 * touching such a page on a full file system would raise SIGBUS. Rebuild the chunks' maps of holes
 * before calling bp_backing_restore_data().
 */
int bp_backing_restore_tables(const struct bp_backing *backing);
int bp_backing_restore_data(const struct bp_backing *backing);

/*
 * Allocates the first bp_cells_reserved_bytes() of each chunk's cell table, if there is room. A
 * backing file may lack those pages if it is a copy, or if an older daemon made it.
 */
void bp_backing_reserve_cells(const struct bp_backing *backing);
