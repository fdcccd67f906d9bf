/*
 * The quota, without an atomic operation for each buffer.
 *
 * A connection holds the sum of `pool->held_bytes` and of each cache's `held_bytes`, which only
 * that cache's thread writes. Under a quota, a thread raises its own share only up to a limit that
 * it has reserved, and all reservations together fit the quota. A thread without a reservation adds
 * to `pool->held_bytes`, and then checks the sum.
 *
 * A reservation never causes a refusal. A thread that finds no room revokes them all, makes a
 * barrier for all threads (shm/sync/barrier.h), and adds up what is really held. From then on the
 * caches' shares only fall, so that a sum read piece by piece is never too high. A thread whose
 * reservation was revoked does without one for a while, which keeps barriers rare.
 */
#pragma once

#include "client/alloc/cache.h"
#include "shm/sync/barrier.h"

/*
 * Special values of a cache's `limit_bytes`: the pool has no quota; or it has one, and the thread
 * has reserved none of it.
 */
#define BP_QUOTA_UNLIMITED INT64_MAX
#define BP_QUOTA_UNRESERVED INT64_MIN

/* The capacity that the connection holds: what its quota counts. Takes no lock. */
int64_t bp_pool_held_bytes(const bp_pool *pool);

/*
 * Charges `bytes` even beyond the quota, and returns whether the connection is still within it.
 * `cache` is the calling thread's, and has just been refreshed; or NULL.
 */
bool bp_quota_charge(bp_pool *pool, struct bp_cache *cache, int64_t bytes);

/* As bp_quota_charge(), but beyond the quota it charges nothing and gives -EDQUOT. */
int bp_quota_pay(bp_pool *pool, struct bp_cache *cache, int64_t bytes);

/* Drops the cache's reservation if the pool's quota has changed. */
void bp_quota_follow(bp_pool *pool, struct bp_cache *cache);

void bp_quota_unreserve(bp_pool *pool, struct bp_cache *cache);

/*
 * Turns the fastest path of allocation on or off, by setting `plain_epoch`. Call it after changing
 * the cache's `mode`, `open_epoch` or `limit_bytes`.
 */
static inline void bp_cache_update_fast_path(struct bp_cache *cache)
{
	const bool plain = cache->mode == BP_CACHE_PLAIN &&
			   bp_load_relaxed(&cache->limit_bytes) != BP_QUOTA_UNRESERVED;

	cache->plain_epoch = plain ? cache->open_epoch : BP_NO_CACHE_EPOCH;
}

static inline void bp_cache_refund(struct bp_cache *cache, int64_t bytes)
{
#if defined(__x86_64__)
	/* Subtract in one instruction; for an atomic load and store the compiler makes three. */
	__asm__("subq %1, %0" : "+m"(*(int64_t *)&cache->held_bytes) : "r"(bytes));
#else
	bp_store_relaxed(&cache->held_bytes, bp_load_relaxed(&cache->held_bytes) - bytes);
#endif
}

/*
 * Adds `bytes` to the thread's share of the quota, and returns whether the share is still within
 * its limit. If not, the caller must call bp_cache_refund().
 */
static inline bool bp_cache_draw(struct bp_cache *cache, int64_t bytes)
{
	const int64_t held_bytes = bp_load_relaxed(&cache->held_bytes) + bytes;

	bp_store_relaxed(&cache->held_bytes, held_bytes);
	bp_barrier_for_compiler();
	return held_bytes <= bp_load_relaxed(&cache->limit_bytes);
}

/* Adds `bytes` to the thread's share of the quota, unless that would exceed its limit. */
static inline bool bp_cache_try_charge(const bp_pool *pool, struct bp_cache *cache, int64_t bytes)
{
	if (bp_unlikely(cache->seen_epoch != bp_cache_epoch(pool) ||
			bp_load_relaxed(&cache->held_bytes) + bytes >
				bp_load_relaxed(&cache->limit_bytes)))
		return false;
	if (bp_likely(bp_cache_draw(cache, bytes)))
		return true;
	bp_cache_refund(cache, bytes);
	return false;
}

/* Adds `bytes`, which may be negative, to what the connection holds, even beyond its quota. */
static inline void bp_pool_charge(bp_pool *pool, int64_t bytes)
{
	const bool has_cache = bp_current.pool_id == pool->id;

	if (bp_likely(has_cache) && bytes <= 0)
		bp_cache_refund(bp_current.cache, -bytes);
	else if (bp_unlikely(!has_cache || !bp_cache_try_charge(pool, bp_current.cache, bytes)))
		bp_cache_charge_slow(pool, bytes);
}
