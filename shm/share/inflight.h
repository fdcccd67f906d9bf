/*
 * Lists of the buffers that the kernel may be using for a client's io_urings ("rings"). When a
 * client has ended but its lease lingers (lease.h), the daemon sweeps all its buffers except those
 * listed.
 *
 * Each ring keeps its list in some blocks of one table, which only that ring writes. The number of
 * its first block is also the ring's number. The ring holds a reference to each buffer that it
 * lists:
 *
 *   begin   1. take the reference   2. write an entry   3. hand the buffer to the kernel
 *   end     1. learn that the kernel is done   2. clear the entry   3. drop the reference
 *
 * So whenever the client dies, the list has every buffer that the kernel is using, and perhaps a
 * few more. A ring cannot list a request if it finds no room for an entry, or if the program
 * submits the request itself. It then counts the request as "unlisted", and the daemon assumes that
 * the kernel may write any buffer that the client holds.
 *
 * A ring claims a block by a compare-and-swap that puts the client's token into the block's
 * `owner`. The block is free again when the ring clears `owner`, or when the token is no longer in
 * the client table. So no daemon, old or new, has to free blocks in a sweep. The daemon reads a
 * list only after the client has ended, and removes the client's token only after that.
 */
#pragma once

#include "shm/region/lease.h"
#include "shm/region/region.h"

#define BP_INFLIGHT_BLOCKS BP_LEASE_RINGS
#define BP_INFLIGHT_ENTRIES 62U

/* What the kernel may do to a buffer's bytes. */
enum bp_kernel_access {
	BP_KERNEL_NONE,
	BP_KERNEL_READS,
	BP_KERNEL_WRITES
};

struct bp_inflight_block {
	_Atomic uint64_t owner; /* token:32 | ring:32, or 0 */
	/*
	 * How many of the ring's requests use buffers that are not listed. Valid only in the ring's
	 * first block.
	 */
	_Atomic uint64_t n_unlisted;
	/* Record index:62 | enum bp_kernel_access:2, or 0. */
	_Atomic uint64_t entries[BP_INFLIGHT_ENTRIES];
};

/* The table is sparse: a block's page is populated before `n_blocks` counts the block. */
struct bp_inflight_table {
	_Atomic uint32_t n_blocks; /* how many blocks have ever been used; any client raises it */
	alignas(512) struct bp_inflight_block blocks[BP_INFLIGHT_BLOCKS];
};

BP_LAYOUT_FIXED(struct bp_inflight_block, 512);

static inline uint64_t bp_inflight_entry(uint64_t index, enum bp_kernel_access access)
{
	return index << 2 | access;
}

static inline uint64_t bp_inflight_entry_index(uint64_t entry)
{
	return entry >> 2;
}

/* The number of the ring that owns a block. */
static inline uint32_t bp_inflight_ring(const struct bp_inflight_block *block)
{
	return (uint32_t)atomic_load(&block->owner) % BP_INFLIGHT_BLOCKS;
}

/*
 * Claims a further block of entries for the io_uring whose first block is `first`, or a first block
 * for a new io_uring if `first` is NULL. Returns NULL if none is available.
 */
struct bp_inflight_block *bp_inflight_claim(const struct bp_region *region,
					    const struct bp_inflight_block *first);

/* Frees a block. Call it only once the kernel has finished with the block's ring. */
static inline void bp_inflight_let_go(struct bp_inflight_block *block)
{
	atomic_store(&block->owner, 0);
}

/*
 * A private copy of the list of buffers that the kernel may still be using for one client's
 * io_urings.
 */
struct bp_inflight {
	unsigned n_rings;
	bool unlisted;
	size_t n_entries;
	uint64_t *entries; /* sorted */
};

/*
 * Collects the buffers that the io_urings of an ended client still use. If a list cannot be read,
 * `unlisted` is set, and every buffer then counts as in use.
 */
struct bp_inflight bp_inflight_read(const struct bp_region *region, int lease_fd, uint32_t token);
void bp_inflight_fini(struct bp_inflight *inflight);

enum bp_kernel_access bp_inflight_access(const struct bp_inflight *inflight, uint64_t index);

/*
 * Returns the table, and the number of blocks ever used. NULL under an older daemon, or if the
 * table cannot be populated.
 */
struct bp_inflight_table *bp_inflight_table(const struct bp_region *region, uint32_t *n_blocks);
