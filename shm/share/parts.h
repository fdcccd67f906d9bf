/*
 * Parts: the further buffers of a message. A message always moves as one buffer, its *carrier*.
 * Each part is a reference that an entry of this table holds for as long as the carrier lives. So
 * no queue, job or topic needs to know of parts, and nor does a client that passes the carrier on.
 *
 * An entry's `carrier` field decides who may change the entry. It is 0 if the entry is free, a
 * client's slot while that client empties it, and otherwise the carrier's handle.
 *
 *   attach   1. compare-and-swap a free entry's `carrier` to the handle, and fill in the entry
 *            2. make the part's state word name the entry
 *            3. after the last entry, mark the carrier's record with where the list starts
 *   collect  1. compare-and-swap `carrier` from a stale handle to the caller's slot
 *            2. drop the reference, if the word names the entry
 *            3. set `carrier` to 0
 *
 * Only the carrier's sole holder attaches. If it dies at any step, the carrier is freed, and all of
 * its entries can be collected. If a client dies while it collects, the sweep finishes for it.
 *
 * Whoever frees a carrier usually collects its entries at once. The daemon collects the rest, such
 * as those of a carrier that an older client has freed, and so does a call that finds the pool
 * full.
 *
 * tests/model/parts.pml checks this protocol.
 */
#pragma once

#include "shm/share/ref.h"

#define BP_PART_ENTRIES_MAX (1U << 18)
#define BP_PART_LIST_MAX 4096U
#define BP_NO_PART UINT32_MAX

struct bp_part_entry {
	alignas(64) _Atomic uint64_t carrier;
	_Atomic uint64_t word_id; /* the state word that holds the part */
	_Atomic uint64_t handle, offset, size;
	_Atomic uint32_t next; /* the next part's entry, or BP_NO_PART */
	/* In the entry that starts a complete list: the list's length. In any other entry: 0. */
	_Atomic uint32_t n_parts;
	_Atomic uint64_t list_bytes; /* in the entry that starts a list: its buffers' capacities */
};

/* The extension's table BP_TABLE_PARTS. It is sparse. */
struct bp_part_table {
	/* Entries from this number on have never been used. Populate them before raising it. */
	alignas(128) _Atomic uint32_t n_entries;
	alignas(128) struct bp_part_entry entries[BP_PART_ENTRIES_MAX];
};

BP_LAYOUT_FIXED(struct bp_part_entry, 64);

/* NULL for a connection that was made under a daemon without BP_CAP_JOBS. */
static inline struct bp_part_table *bp_part_table(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_PARTS];
}

/* NULL for a number that has never been used. */
struct bp_part_entry *bp_part_at(const struct bp_region *region, uint32_t number);

/* The number of the entry that a word names. bp_word_is_part() must be true of the word. */
static inline uint32_t bp_word_part(uint64_t word)
{
	return (uint32_t)word & (BP_PART_ENTRIES_MAX - 1);
}

/* Finds the state word that an entry holds; false if it holds none. */
bool bp_part_find_word(const struct bp_region *region, uint32_t number, struct bp_staged *held);

/* A range of a buffer. */
struct bp_part {
	uint64_t handle, offset, size;
};

/*
 * Moves one of the caller's references to each part into the table. On failure the caller keeps
 * them all. -EINVAL unless the caller has the carrier's only reference, and neither the carrier nor
 * any part has parts already. -ENOSPC if the table is full.
 */
int bp_parts_attach(struct bp_region *region, uint64_t carrier, const struct bp_part *parts,
		    uint32_t n, struct bp_effect *effect);

/* Undoes bp_parts_attach(), if the carrier could not be sent. */
void bp_parts_detach(struct bp_region *region, uint64_t carrier, struct bp_effect *effect);

/* Where a carrier's list of parts starts, or 0 if there is no such buffer, or it has no parts. */
static inline unsigned bp_parts_mark(const struct bp_region *region, uint64_t index)
{
	return bp_record_exists(region, index)
		       ? bp_load_relaxed(&region->records[index].marks) & BP_MARK_PARTS
		       : 0;
}

/* The slow paths of the next two functions, for a buffer that has a mark. */
uint32_t bp_parts_count_marked(const struct bp_region *region, uint64_t carrier);
uint64_t bp_parts_bytes_marked(const struct bp_region *region, uint64_t index);

/* How many parts a live buffer has. */
static inline uint32_t bp_parts_count(const struct bp_region *region, uint64_t carrier)
{
	return bp_unlikely(bp_parts_mark(region, bp_handle_index(carrier)))
		       ? bp_parts_count_marked(region, carrier)
		       : 0;
}

/*
 * What a message counts for, against a limit on bytes: the capacity of its buffer, whose record
 * must exist, and those of its parts.
 */
static inline uint64_t bp_message_bytes(const struct bp_region *region, uint64_t index)
{
	const bool is_marked = bp_load_relaxed(&region->records[index].marks) & BP_MARK_PARTS;

	return bp_buffer_capacity(region, index) +
	       (bp_unlikely(is_marked) ? bp_parts_bytes_marked(region, index) : 0);
}

/* Reads a carrier's parts, and retains none. False unless it has exactly `n`. */
bool bp_parts_read(const struct bp_region *region, uint64_t carrier, struct bp_part *parts,
		   uint32_t n);

/*
 * Collects the parts of a carrier, if that has been freed. Read `mark` with bp_parts_mark() before
 * releasing the carrier. Returns the bytes freed.
 */
uint64_t bp_parts_release(struct bp_region *region, uint64_t carrier, unsigned mark);

/* As bp_ref_drop() and bp_ref_discard(), and collect the buffer's parts if that has freed it. */
uint64_t bp_ref_drop_with_parts(struct bp_region *region, bp_word_id word_id, uint64_t word);
int bp_ref_discard_with_parts(struct bp_region *region, uint64_t handle, struct bp_effect *effect);

/* Collects the parts of all freed carriers. Returns the bytes freed. */
uint64_t bp_parts_collect(struct bp_region *region);

/*
 * For a sweep: as bp_parts_collect(), and also finishes the entries that the clients in `dead`, a
 * bitmap of slots, were emptying.
 */
uint64_t bp_parts_sweep(struct bp_region *region, const uint64_t *dead);
