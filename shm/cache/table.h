/*
 * What the region's extension holds about the thread caches: their settings, who is taking cached
 * buffers back, and an entry for each thread with its hazard (hazard.h) and its counts (counts.h).
 *
 * Whatever a process puts here carries its token, and means nothing once that token has left the
 * client table. So a sweep has nothing to clean up, and a daemon without the extension cannot leave
 * anything wrong.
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
 * The extension's table BP_TABLE_CACHES. The daemon allocates all of it in a backing file, so
 * clients need not fault its pages in first.
 */
struct bp_cache_table {
	_Atomic uint64_t settings[sizeof(struct bp_cache_settings) / 8];
	/* How many threads' entries have ever been used. Their pages have been faulted in. */
	_Atomic uint32_t n_entries;
	_Atomic uint32_t n_takes; /* rises at the start of each reclaim; see hazard.h */

	/*
	 * Which clients are reclaiming, by client slot. Each word (a taker's *mark*) is token:32 |
	 * count:32, where the count is of the client's threads that are reclaiming.
	 */
	alignas(128) _Atomic uint64_t takers[BP_CLIENT_SLOTS];

	/* The shared counts, for all that no thread's entry counts; see counts.c. */
	struct bp_count counts[];
};

struct bp_class_counts {
	struct bp_count home; /* buffers of the entry's arena */
	struct bp_count foreign; /* buffers of any other arena */
};

/*
 * A thread's hazard and statistics. One thread has the entry at a time, and writes it with plain
 * stores. The counts are never reset: the entry passes, with them, to a later thread of the same
 * arena. After `classes` comes a struct bp_count for each arena, in which the buffers of other
 * arenas are counted a second time, by arena.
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

/* The daemon's settings; all zeros without the table. */
struct bp_cache_settings bp_cache_settings_read(const struct bp_region *region);

/* Daemon only. Change the cache epoch afterwards, so that threads read the new settings. */
void bp_cache_settings_write(const struct bp_region *region,
			     const struct bp_cache_settings *settings);

/* Entries from this number on have never been used. */
uint32_t bp_cache_entries_end(const struct bp_region *region);

struct bp_cache_entry *bp_cache_entry_at(const struct bp_region *region, uint32_t number);

/* The token of the attached client whose thread has the entry, or 0. */
uint32_t bp_cache_entry_token(const struct bp_region *region, uint32_t number);

/* The arena of the entry's threads; n_arenas or more if they are bound to none. */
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
