/*
 * Two hash indexes in the extension: one for the table of names, and one for the table of channels.
 * An index only suggests entries, and the caller compares the name in each of them.
 *
 * An entry stays in the hash chain of its last name, so removing a name changes no chain. Before a
 * writer gives an entry a new name, it moves the entry to that name's chain, under the table lock:
 *
 *   1. make the index's version odd
 *   2. move the entry
 *   3. make the version even
 *
 * If the writer dies in between, the version stays odd. Nobody trusts such an index, and the lock's
 * next holder rebuilds it.
 *
 * A search takes no lock. An entry that it finds is always right. If it finds nothing, the name is
 * surely absent only on two conditions. The version must have been even and unchanged throughout.
 * And no client without BP_CAP_NAME_INDEX may have been attached since the index was built, because
 * such a client does not update it. Otherwise the caller scans the whole table.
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
	 * A rebuild sets this to `n_distrusts` + 1. The index is trusted only while the two fields
	 * still differ by exactly 1.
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
 * Moves an entry to the chain of its new name. Call this before storing the name in the entry. If
 * the entry is new, raise the table's count of entries first.
 */
void bp_name_index_file_locked(const struct bp_region *region, enum bp_indexed table,
			       uint32_t entry, uint32_t hash);

/*
 * The index has a bitmap of the free entries in the table of names, as a hint. The first function
 * adds an entry to the bitmap. The second removes the lowest entry and returns it, or gives
 * -ENOENT.
 */
void bp_name_index_note_free_locked(const struct bp_region *region, uint32_t entry);
int bp_name_index_take_free_locked(const struct bp_region *region);

/*
 * Marks both indexes as untrusted, so that searches scan the tables until the next rebuild. The
 * daemon calls this when it starts, when the first client without BP_CAP_NAME_INDEX attaches, and
 * when the last such client has left.
 */
void bp_name_indexes_distrust(const struct bp_region *region);

/* Daemon only: rebuilds each untrusted index, unless the table lock is busy. */
void bp_name_indexes_mend(struct bp_region *region);
