/*
 * Thread caches: for each connection and thread, a bounded stack of buffers for each size class.
 *
 * A bin only remembers where the buffers are. What counts is that their state words say CACHED, so
 * a sweep or a process short of memory can take them back without the bin. So a cache needs no
 * lock, and nothing leaks when its thread dies. shm/cache/hazard.h says how a thread and a reclaim
 * avoid taking the same buffer.
 *
 * Every event that a cache hit must respect changes the region's cache epoch: a reclaim, a
 * decommitted chunk, the arrival of an older client, a new quota or setting. So a hit rules them
 * all out by comparing the epoch with the cache's copy of it. If they differ, the thread calls
 * bp_cache_refresh(), which deals with the change.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"
#include "shm/cache/hazard.h"

#define BP_NO_CACHE_EPOCH UINT64_MAX
#define BP_OPEN_BINS 8U

/* This low bit is set in a bin entry's `data` if the buffer is not of the thread's own arena. */
#define BP_FOREIGN ((uintptr_t)1)

struct bp_retry;

struct bp_bin {
	struct bp_cached *top; /* one past the newest buffer */
	struct bp_cached *bottom;
	/* The limit for `top`; equal to `bottom` if the class is not cached. */
	struct bp_cached *end;
	uint32_t class_bytes;
	uint8_t size_class;
	uint8_t kind;
	uint16_t batch; /* how many buffers the next refill asks for */
};

enum bp_cache_mode {
	BP_CACHE_PLAIN, /* buffers are claimed with a plain store */
	BP_CACHE_SWAPPING, /* claimed by compare-and-swap, since a reclaim may come any time */
	BP_CACHE_BYPASSED, /* the bins stay empty, so that a reclaim gets every buffer */
};

/* One thread's cache. The connection owns it, and assigns it to one thread at a time. */
struct bp_cache {
	/*
	 * The fields that a cache hit uses. `open_epoch` and `plain_epoch` each stand for a
	 * condition. They hold the cache epoch at which it was found true, or else
	 * BP_NO_CACHE_EPOCH, so comparing one with the region's epoch tests that its condition
	 * still holds.
	 */
	uint64_t open_epoch; /* the bins may be used, and all their buffers' records exist */
	uint64_t plain_epoch; /* as open_epoch, and an allocation needs no atomic operation */
	struct bp_cache_entry *entry; /* the hazard and counts; in the region, or `private_entry` */
	int64_t n_until_trim;
	_Atomic int64_t held_bytes; /* this thread's share of what the quota counts; see quota.h */
	_Atomic int64_t limit_bytes;
	uint32_t home_owner; /* the `owner` field of the chunks of this thread's arena */

	uint32_t arena; /* the thread's arena; BP_NO_ARENA until the first refill */
	uint64_t seen_epoch; /* the cache epoch at the last refresh */
	enum bp_cache_mode mode;
	uint32_t seen_takes;
	unsigned taker_slot; /* the slot of the client that is reclaiming, or 0 */
	unsigned n_bypasses; /* refreshes during that reclaim; see BYPASSES_MAX */
	int entry_number; /* negative unless the entry is in the region */
	uint32_t entry_token;
	struct bp_cache_entry *private_entry;

	/* For quota.c. */
	_Atomic int64_t reserved_bytes;
	uint64_t seen_quota_bytes;
	_Atomic int32_t n_until_reserving;

	/* For bins.c. */
	struct bp_cache_settings settings; /* those in force, with the defaults filled in */
	struct bp_cached *items;
	uint8_t open_bins[BP_OPEN_BINS]; /* the large size classes that are cached now */
	uint8_t n_bins_opened;

	bool assigned; /* under the fork lock */
	struct bp_cache *next;
	alignas(64) struct bp_bin bins[BP_CLASSES];
	/*
	 * Each bin's top handle at the last trim. Every release changes a handle's generation, so a
	 * bin whose top handle is unchanged has not been used.
	 */
	uint64_t tops_at_trim[BP_CLASSES];
};

/* The calling thread's cache of the connection that it used last. */
struct bp_current_cache {
	uint64_t pool_id;
	struct bp_cache *cache;
};

extern _Thread_local struct bp_current_cache bp_current
	__attribute__((tls_model("initial-exec"), visibility("hidden")));

/* Finds or makes the calling thread's cache; NULL if the process is out of memory. */
struct bp_cache *bp_cache_get(bp_pool *pool);

/*
 * Give the calling thread a cache, and empty a cache for reuse by another thread. threads.c calls
 * them under the fork lock. Any thread may unassign a cache whose own thread has ended.
 */
struct bp_cache *bp_cache_assign_locked(bp_pool *pool);
void bp_cache_unassign_locked(bp_pool *pool, struct bp_cache *cache);

void bp_caches_free(bp_pool *pool);

static inline uint64_t bp_cache_epoch(const bp_pool *pool)
{
	return bp_load_relaxed(&pool->region.header->cache_epoch);
}

/*
 * Whether the reclaim that was under way at the cache's last refresh has ended. The cache epoch
 * cannot tell, since it does not change if the reclaiming client dies. So this reads that client's
 * mark in the region.
 */
static inline bool bp_cache_taker_has_left(const bp_pool *pool, const struct bp_cache *cache)
{
	return bp_unlikely(cache->taker_slot) && !bp_is_taking(&pool->region, cache->taker_slot);
}

void bp_cache_revalidate(bp_pool *pool, struct bp_cache *cache);

/*
 * Deals with whatever has changed the cache epoch, such as a reclaim or a new quota. Every slow
 * path must call it before it touches a cached buffer, because the other functions assume that
 * nothing has been reclaimed from the bins.
 */
static inline void bp_cache_refresh(bp_pool *pool, struct bp_cache *cache)
{
	if (bp_unlikely(cache->open_epoch != bp_cache_epoch(pool) ||
			bp_cache_taker_has_left(pool, cache)))
		bp_cache_revalidate(pool, cache);
}

/* The slow path of bp_pool_charge(), in quota.h. */
void bp_cache_charge_slow(bp_pool *pool, int64_t bytes);

/*
 * Fills an empty bin with at least one buffer. The caller must take its buffer before it next calls
 * bp_cache_refresh(), which may empty the bin.
 */
int bp_cache_refill(bp_pool *pool, struct bp_cache *cache, unsigned size_class,
		    struct bp_retry *retry);

/*
 * Takes a buffer whose state word is already marked as cached by this connection, and puts it into
 * its bin, or else gives it back to its arena. `cache` may be NULL.
 */
void bp_cache_put(bp_pool *pool, struct bp_cache *cache, uint64_t handle);

/*
 * The bin of this size class. The empty asm statement makes the compiler keep the address in a
 * register, rather than compute it again at each use.
 */
static inline struct bp_bin *bp_cache_bin(struct bp_cache *cache, unsigned size_class)
{
	struct bp_bin *bin = &cache->bins[size_class];

	__asm__("" : "+r"(bin));
	return bin;
}

static inline size_t bp_bin_count(const struct bp_bin *bin)
{
	return (size_t)(bin->top - bin->bottom);
}

static inline bool bp_cached_is_foreign(const struct bp_cached *item)
{
	return (uintptr_t)item->data & BP_FOREIGN;
}

static inline void *bp_cached_data(const struct bp_cached *item)
{
	return (uint8_t *)item->data - ((uintptr_t)item->data & BP_FOREIGN);
}

static inline bool bp_cache_is_home(const struct bp_region *region, const struct bp_cache *cache,
				    uint64_t index)
{
	return bp_load_relaxed(&region->chunks[index >> region->record_shift].owner) ==
	       cache->home_owner;
}
