/*
 * A hash index over the table of names, and another over the table of channels, in the extension.
 * The tables stay the truth: an index only proposes entries, and the caller reads each one.
 *
 * Every entry is in the chain of the name that it had last, so removing a name changes no chain.
 * Whoever gives an entry a name files it first, under the table lock:
 *
 *   1. make the version odd      a death from here on leaves an index that nobody trusts,
 *   2. move the entry              and that the lock's next holder builds anew
 *   3. make the version even
 *
 * A search takes no lock. What it finds is right in any case. When it finds nothing, that is right
 * if the version was even and has not changed, and if no client without BP_CAP_NAME_INDEX has been
 * attached since the index was built. Otherwise the caller scans its table, as such clients do.
 */
#pragma once

#include "shm/region/region.h"

enum bp_indexed {
	BP_INDEXED_NAMES,
	BP_INDEXED_CHANNELS,
	BP_INDEXED_TABLES
};

/*
 * A chained hash index. A link is an entry's number plus 1, and 0 ends a chain. The index of
 * channels has fewer entries, and uses only the start of each array.
 */
struct bp_name_index {
	alignas(128) _Atomic uint32_t version;
	/*
	 * The daemon raises this whenever a client may have changed the table without updating the
	 * index.
	 */
	_Atomic uint32_t n_distrusts;
	/*
	 * `n_distrusts` + 1 at the last rebuild; the index is trusted only while that still holds.
	 */
	_Atomic uint32_t built_after;
	/* A hint: a bitmap of free entries; under the table lock. */
	alignas(128) uint64_t freed[BP_NAMES_MAX / 64];
	_Atomic uint16_t heads[BP_NAMES_MAX];
	_Atomic uint16_t next[BP_NAMES_MAX];
	uint16_t chain_of[BP_NAMES_MAX]; /* each entry's chain, plus 1; under the table lock */
};

BP_LAYOUT_FIXED(struct bp_name_index, 100480);

size_t bp_name_index_bytes(const struct bp_region *region);

/* A name's hash, as `name_hashes` stores it; never 0. */
uint32_t bp_names_hash(const char *name);

struct bp_name_search {
	const struct bp_region *region;
	const struct bp_name_index *index; /* NULL if there is no index, or it is damaged */
	uint32_t version, link, end, n_steps;
};

void bp_name_search_start(struct bp_name_search *search, const struct bp_region *region,
			  enum bp_indexed table, uint32_t hash);

/* The next entry that may have the name, or -ENOENT. */
int bp_name_search_next(struct bp_name_search *search);

/* After bp_name_search_next() gave -ENOENT: whether that proves that no entry has the name. */
bool bp_name_search_was_complete(const struct bp_name_search *search);

/*
 * Rebuilds an untrusted index, if every client has BP_CAP_NAME_INDEX. Returns whether the index is
 * trusted now.
 */
bool bp_name_index_mend_locked(const struct bp_region *region, enum bp_indexed table);

/*
 * Moves an entry to the chain of its new name. Call it after the table's length covers the entry,
 * and before the entry shows the name.
 */
void bp_name_index_file_locked(const struct bp_region *region, enum bp_indexed table,
			       uint32_t entry, uint32_t hash);

/*
 * These keep a bitmap, only a hint, of the free entries in the table of names. The second removes
 * the lowest entry from the bitmap and returns it, or gives -ENOENT.
 */
void bp_name_index_note_free_locked(const struct bp_region *region, uint32_t entry);
int bp_name_index_take_free_locked(const struct bp_region *region);

/*
 * Marks both indexes as untrusted, so that searches scan the tables until the next rebuild. The
 * daemon calls it at its start, and whenever it changes whether all clients have BP_CAP_NAME_INDEX.
 */
void bp_name_indexes_distrust(const struct bp_region *region);

/* Daemon only: rebuilds each untrusted index, unless the table lock is busy. */
void bp_name_indexes_mend(struct bp_region *region);
