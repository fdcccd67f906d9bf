/*
 * Thread caches. A thread has one cache for each connection that it uses. A cache has one bin for
 * each size class: a bounded stack of released buffers.
 *
 * A bin is only an index. A buffer is cached because its state word says CACHED, so a sweep or a
 * reclaim can take it back without touching the bin. A cache therefore needs no lock, and nothing
 * leaks when its thread dies. shm/cache/hazard.h says how a thread and a reclaim avoid taking the
 * same buffer.
 *
 * Some events make a cache out of date: a reclaim, a decommitted chunk, the arrival of an older
 * client, or a new quota or setting. Each of them changes the cache epoch, a counter in the region.
 * So a cache hit only has to compare the epoch with the cache's copy. If they differ, the thread
 * calls bp_cache_refresh(), which deals with the change.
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
	 * A cache hit uses this first group of fields. Each of the two epochs is a copy of the
	 * region's cache epoch, or BP_NO_CACHE_EPOCH, which never matches. A fast path may run only
	 * while its copy equals the region's epoch.
	 */
	uint64_t open_epoch; /* while it matches, the fast paths may use the bins */
	uint64_t plain_epoch; /* while it matches, they may also claim with a plain store */
	/*
	 * The thread's hazard and statistics. It points into the region's cache table, or else to
	 * `private_entry`.
	 */
	struct bp_cache_entry *entry;
	int64_t n_until_trim;
	_Atomic int64_t held_bytes; /* this thread's share of what the quota counts; see quota.h */
	_Atomic int64_t limit_bytes;
	uint32_t home_owner; /* what `chunk->owner` is for each chunk of this thread's arena */

	uint32_t arena; /* the thread's arena; BP_NO_ARENA until the first refill */
	uint64_t seen_epoch; /* the cache epoch at the last refresh */
	enum bp_cache_mode mode;
	uint32_t seen_takes;
	unsigned taker_slot; /* the slot of the client that is reclaiming, or 0 */
	/* Calls of bp_cache_refresh() during the current reclaim; see BYPASSES_MAX in cache.c. */
	unsigned n_bypasses;
	int entry_number; /* the index of `entry` in the region's cache table; negative if none */
	uint32_t entry_token;
	struct bp_cache_entry *private_entry;

	/* For quota.c. */
	_Atomic int64_t reserved_bytes;
	uint64_t seen_quota_bytes;
	_Atomic int32_t n_until_reserving;

	/* For bins.c. */
	struct bp_cache_settings settings; /* the settings in force, defaults included */
	struct bp_cached *items;
	uint8_t open_bins[BP_OPEN_BINS]; /* the large size classes that are cached now */
	uint8_t n_bins_opened;

	bool assigned; /* a thread is using this cache; guarded by the fork lock */
	struct bp_cache *next;
	alignas(64) struct bp_bin bins[BP_CLASSES];
	/*
	 * Each bin's top handle at the last trim. Every release changes a handle's generation, so a
	 * bin whose top handle is unchanged has not been used.
	 */
	uint64_t tops_at_trim[BP_CLASSES];
};

/*
 * Each thread remembers which connection it used last, and its own cache for that connection. The
 * fast paths find the cache here, without a search.
 */
struct bp_current_cache {
	uint64_t pool_id;
	struct bp_cache *cache;
};

extern _Thread_local struct bp_current_cache bp_current
	__attribute__((tls_model("initial-exec"), visibility("hidden")));

/* Finds or makes the calling thread's cache; NULL if the process is out of memory. */
struct bp_cache *bp_cache_get(bp_pool *pool);

/*
 * bp_cache_assign_locked() gives the calling thread a cache. bp_cache_unassign_locked() empties a
 * cache, so that another thread can reuse it. Any thread may unassign a cache whose own thread has
 * ended. The caller holds the fork lock.
 */
struct bp_cache *bp_cache_assign_locked(bp_pool *pool);
void bp_cache_unassign_locked(bp_pool *pool, struct bp_cache *cache);

void bp_caches_free(bp_pool *pool);

static inline uint64_t bp_cache_epoch(const bp_pool *pool)
{
	return bp_load_relaxed(&pool->region.header->cache_epoch);
}

/*
 * Whether a reclaim was running at the last bp_cache_refresh(), and has ended since. A client that
 * dies while reclaiming does not change the cache epoch, so this checks that client itself.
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
 * Puts a buffer into its bin, or else gives it back to its arena. The buffer's state word must
 * already say that this connection has it cached. `cache` may be NULL.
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
