/*
 * Thread caches: for each connection and thread, a bounded stack of buffers for each size class.
 *
 * A bin is only a list of hints. The buffers are marked CACHED in the region, where a sweep or a
 * process short of memory can take them back. So a cache needs no lock, and nothing is lost with
 * it. shm/cache/hazard.h says how a thread and a taker keep out of each other's way.
 *
 * Whatever a hit must not overlook changes the region's cache epoch: a taker, a chunk that goes, an
 * older client, a new quota or setting. The thread then calls bp_cache_refresh(), which deals with
 * the change and notes the epoch in up to three fields. One comparison thus stands for all checks.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"
#include "shm/cache/hazard.h"

#define BP_NO_CACHE_EPOCH UINT64_MAX
#define BP_OPEN_BINS 8U

/* Set in the address of a cached buffer that is not of the thread's own arena. */
#define BP_FOREIGN ((uintptr_t)1)

struct bp_retry;

struct bp_bin {
	struct bp_cached *top; /* past the newest */
	struct bp_cached *bottom;
	struct bp_cached *end; /* the same as `bottom` for what is not cached */
	uint32_t class_bytes;
	uint8_t size_class;
	uint8_t kind;
	uint16_t batch; /* of the next refill */
};

enum bp_cache_mode {
	BP_CACHE_PLAIN, /* it claims with a plain store */
	BP_CACHE_SWAPPING, /* it claims with a swap, since someone may take at any moment */
	BP_CACHE_BYPASSED, /* it stays empty, so that a taker gets everything */
};

/* The connection owns it, and assigns it to one thread at a time. */
struct bp_cache {
	/* What a hit uses. Each epoch is BP_NO_CACHE_EPOCH where its condition does not hold. */
	uint64_t open_epoch; /* the bins may be used, and their records are not holes */
	uint64_t plain_epoch; /* and the mode is plain, and `limit_bytes` leaves room */
	struct bp_cache_entry *entry; /* in the region, or else `private_entry` */
	int64_t n_until_trim;
	_Atomic int64_t held_bytes; /* its share of what the quota counts; see quota.h */
	_Atomic int64_t limit_bytes;
	uint32_t home_owner; /* what the chunks of its arena have as their owner */

	uint32_t arena; /* bound at the first refill */
	uint64_t seen_epoch; /* the last that it has dealt with */
	enum bp_cache_mode mode;
	uint32_t seen_takes;
	unsigned taker_slot; /* of the client whose take keeps it from being plain, or 0 */
	unsigned n_bypasses; /* during that take */
	int entry_number; /* negative unless the entry is in the region */
	uint32_t entry_token;
	struct bp_cache_entry *private_entry;

	/* For quota.c. */
	_Atomic int64_t reserved_bytes;
	uint64_t seen_quota_bytes;
	_Atomic int32_t n_until_reserving;

	/* For bins.c. */
	struct bp_cache_settings settings; /* in force, with no field left at its default */
	struct bp_cached *items;
	uint8_t open_bins[BP_OPEN_BINS]; /* the large classes whose turn it is */
	uint8_t n_bins_opened;

	bool assigned; /* under the fork lock */
	struct bp_cache *next;
	alignas(64) struct bp_bin bins[BP_CLASSES];
	/* Unchanged means unused, since each use brings a new generation. */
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

/* For threads.c, under the fork lock. A cache may be unassigned after its thread has ended. */
struct bp_cache *bp_cache_assign_locked(bp_pool *pool);
void bp_cache_unassign_locked(bp_pool *pool, struct bp_cache *cache);

void bp_caches_free(bp_pool *pool);

static inline uint64_t bp_cache_epoch(const bp_pool *pool)
{
	return bp_load_relaxed(&pool->region.header->cache_epoch);
}

/* The end of a take changes no epoch, since it may be the taker's death. So it is looked for. */
static inline bool bp_cache_taker_has_left(const bp_pool *pool, const struct bp_cache *cache)
{
	return bp_unlikely(cache->taker_slot) && !bp_is_taking(&pool->region, cache->taker_slot);
}

void bp_cache_revalidate(bp_pool *pool, struct bp_cache *cache);

/*
 * Every slow path starts with it, and before it gets hold of a cached buffer: the bins are trusted
 * not to have been taken from since the last refresh.
 */
static inline void bp_cache_refresh(bp_pool *pool, struct bp_cache *cache)
{
	if (bp_unlikely(cache->open_epoch != bp_cache_epoch(pool) ||
			bp_cache_taker_has_left(pool, cache)))
		bp_cache_revalidate(pool, cache);
}

/* For bp_pool_charge(). */
void bp_cache_charge_slow(bp_pool *pool, int64_t bytes);

/* Fills an empty bin with at least one buffer, which the caller claims before any refresh. */
int bp_cache_refill(bp_pool *pool, struct bp_cache *cache, unsigned size_class,
		    struct bp_retry *retry);

/* Keeps a buffer that is cached under this holder, or gives it back. `cache` may be NULL. */
void bp_cache_put(bp_pool *pool, struct bp_cache *cache, uint64_t handle);

/* The empty statement keeps the compiler from working the address out again at each use. */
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
