/*
 * Thread caches: for each connection and thread, a bounded stack of buffers for each size class.
 *
 * A bin is only a list of hints. The buffers are marked CACHED in the region, where a sweep or a
 * process short of memory can take them back; the owner finds out when its claim fails. So a cache
 * needs no lock, and nothing is lost with it.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

#define BP_NO_ARENA UINT32_MAX
#define BP_NO_CACHE_EPOCH UINT64_MAX
#define BP_OPEN_BINS 8U

/* Keeps the compiler from merging stores into vectors, from which loads are forwarded slowly. */
#define BP_STORE_ALONE(field, value) (*(volatile __typeof__(field) *)&(field) = (value))

struct bp_bin {
	struct bp_cached *top; /* past the newest */
	struct bp_cached *bottom;
	struct bp_cached *end; /* the same as `bottom` for what is not cached */
	uint32_t class_bytes;
	uint8_t size_class;
	uint8_t kind;
	uint16_t batch; /* of the next refill */
};

/* The connection owns it, and assigns it to one thread at a time. */
struct bp_cache {
	/*
	 * While the region's cache epoch is this one there is no quota, and no record that the bins
	 * or `last` name has become a hole: one comparison stands in for both checks.
	 */
	uint64_t cache_epoch;
	int32_t n_until_trim;
	uint32_t arena; /* bound at the first refill */
	_Atomic int64_t held_bytes; /* only its thread writes it */

	/* The buffer allocated last, which is often the next released, and then needs no look-up.
	 */
	struct bp_cached last;
	struct bp_bin *last_bin;

	struct bp_cache *next;
	uint8_t open_bins[BP_OPEN_BINS]; /* the large classes whose turn it is */
	uint8_t n_bins_opened;
	bool assigned; /* under the fork lock */
	alignas(32) struct bp_bin bins[BP_CLASSES];
	/* Unchanged means unused, since each use brings a new generation. */
	uint64_t tops_at_trim[BP_CLASSES];
	struct bp_cached items[];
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

/* Fills an empty bin with at least one buffer. */
int bp_cache_refill(bp_pool *pool, struct bp_cache *cache, unsigned size_class);

/* Keeps a buffer that is cached under this holder, or gives it back. `cache` may be NULL. */
void bp_cache_put(bp_pool *pool, struct bp_cache *cache, uint64_t handle);

/* Forgets the buffers of chunks that have gone, and so opens the fast paths if there is no quota.
 */
void bp_cache_revalidate(const bp_pool *pool, struct bp_cache *cache);

static inline bool bp_cache_is_current(const bp_pool *pool, const struct bp_cache *cache)
{
	return cache->cache_epoch == bp_load_relaxed(&pool->region.header->cache_epoch);
}

/* Halves the bins that went unused since the last time. */
void bp_cache_trim(bp_pool *pool, struct bp_cache *cache);

void bp_caches_free(bp_pool *pool);

/* The capacity that the connection holds: what its quota counts. Takes no lock. */
int64_t bp_pool_held_bytes(const bp_pool *pool);

/* The empty statement keeps the compiler from working the address out again at each use. */
static inline struct bp_bin *bp_cache_bin(struct bp_cache *cache, unsigned size_class)
{
	struct bp_bin *bin = &cache->bins[size_class];

	__asm__("" : "+r"(bin));
	return bin;
}

static inline void bp_cache_charge(struct bp_cache *cache, int64_t bytes)
{
#if defined(__x86_64__)
	/* One instruction, where the compiler makes three. */
	__asm__("addq %1, %0" : "+m"(*(int64_t *)&cache->held_bytes) : "r"(bytes));
#else
	bp_store_relaxed(&cache->held_bytes, bp_load_relaxed(&cache->held_bytes) + bytes);
#endif
}

/* Under a quota the caches' shares only fall, so that a sum read piece by piece is never too high.
 */
static inline void bp_pool_charge(bp_pool *pool, int64_t bytes)
{
	if (bp_likely(bp_current.pool_id == pool->id &&
		      (bytes <= 0 || !bp_load_relaxed(&pool->region.header->quota_bytes))))
		bp_cache_charge(bp_current.cache, bytes);
	else
		bp_add_relaxed(&pool->held_bytes, bytes);
}
