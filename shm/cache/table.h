/*
 * The thread caches' tables in the region's extension. They hold the caches' settings, which
 * clients are reclaiming, and an entry for each thread with its hazard (hazard.h) and its counts
 * (counts.h).
 *
 * What a client stores here is labelled with its token, and is ignored once that token has left the
 * client table. So a sweep need not clean these tables, and they stay correct even under an older
 * daemon that does not know them.
 */
#pragma once

#include "shm/cache/settings.h"
#include "shm/region/region.h"

#define BP_CACHE_ENTRIES_MAX 8192U
#define BP_NO_ARENA UINT32_MAX

struct bp_count {
	_Atomic uint64_t n_allocations;
	_Atomic uint64_t n_releases;
};

/*
 * The extension's table BP_TABLE_CACHES. If the pool has a backing file, the daemon allocates all
 * of this table's pages in advance. So clients can touch it without populating it first.
 */
struct bp_cache_table {
	_Atomic uint64_t settings[sizeof(struct bp_cache_settings) / 8];
	/* How many threads' entries have ever been used. Their pages have been faulted in. */
	_Atomic uint32_t n_entries;
	_Atomic uint32_t n_takes; /* rises at the start of each reclaim; see hazard.h */

	/*
	 * Which clients are reclaiming, by client slot. Each word, called a *mark*, has the
	 * client's token in its high half, and the number of its reclaiming threads in its low
	 * half.
	 */
	alignas(128) _Atomic uint64_t takers[BP_CLIENT_SLOTS];

	/* Counts of the allocations and releases that bypass the thread caches; see counts.c. */
	struct bp_count counts[];
};

struct bp_class_counts {
	struct bp_count home; /* buffers of the entry's arena */
	struct bp_count foreign; /* buffers of any other arena */
};

/*
 * A thread's hazard and statistics. The entry belongs to one thread at a time, which writes it with
 * plain stores. When that thread is done, the entry passes to a later thread of the same arena, and
 * the counts carry on.
 *
 * `classes` counts buffers by size class. It is followed by one struct bp_count for each arena,
 * which counts the `foreign` buffers again, this time by arena.
 */
struct bp_cache_entry {
	_Atomic uint64_t hazard; /* the handle that the thread claimed last, or is claiming */
	/* Written by the daemon: the handle whose claim it has deferred (hazard.h), or 0. */
	_Atomic uint64_t deferred;
	uint64_t reserved[6];
	struct bp_class_counts classes[];
};

/* The start of the sparse table BP_TABLE_CACHE_ENTRIES: who owns each entry. The entries follow. */
struct bp_cache_owners {
	/*
	 * For each entry, the owner's token in the high half, and its arena plus 2 in the low half.
	 * Adding 2 makes BP_NO_ARENA 1, and leaves 0 to mean an entry that was never used.
	 */
	_Atomic uint64_t words[BP_CACHE_ENTRIES_MAX];
};

BP_LAYOUT_FIXED(struct bp_cache_settings, 32);
BP_LAYOUT_FIXED(struct bp_cache_table, 16512);
BP_LAYOUT_FIXED(struct bp_cache_entry, 64);

size_t bp_cache_table_bytes(const struct bp_region *region);
size_t bp_cache_entries_bytes(const struct bp_region *region);
size_t bp_cache_entry_bytes(const struct bp_region *region);

/* NULL unless the daemon made both BP_TABLE_CACHES and BP_TABLE_CACHE_ENTRIES. */
static inline struct bp_cache_table *bp_cache_table(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_CACHE_ENTRIES]
		       ? region->extension.tables[BP_TABLE_CACHES]
		       : NULL;
}

/* The cache settings that the daemon has stored; all zeros if the region has no cache table. */
struct bp_cache_settings bp_cache_settings_read(const struct bp_region *region);

/* Daemon only. Change the cache epoch afterwards, so that threads read the new settings. */
void bp_cache_settings_write(const struct bp_region *region,
			     const struct bp_cache_settings *settings);

/* Entries from this number on have never been used. */
uint32_t bp_cache_entries_end(const struct bp_region *region);

struct bp_cache_entry *bp_cache_entry_at(const struct bp_region *region, uint32_t number);

/* The token of the client that owns the entry; 0 if no attached client does. */
uint32_t bp_cache_entry_token(const struct bp_region *region, uint32_t number);

/* The arena that this entry counts for; n_arenas or more if it is for threads without an arena. */
uint32_t bp_cache_entry_arena(const struct bp_region *region, uint32_t number);

/* Takes an entry for a thread of this arena. Returns its number, -EOPNOTSUPP or -ENOSPC. */
int bp_cache_entry_acquire(struct bp_region *region, uint32_t arena);
void bp_cache_entry_release(struct bp_region *region, uint32_t number);

static inline struct bp_count *bp_cache_entry_arenas(const struct bp_region *region,
						     struct bp_cache_entry *entry)
{
	return (struct bp_count *)&entry->classes[region->classes.n];
}

/* Whether a token is that of an attached client, or of the daemon. */
static inline bool bp_token_is_current(const struct bp_region *region, uint32_t token)
{
	return token && atomic_load(&region->clients[bp_token_slot(token)].token) == token;
}
