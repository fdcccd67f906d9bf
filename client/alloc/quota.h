/*
 * Enforcing a connection's quota without an atomic operation for each buffer.
 *
 * The bytes that a connection holds are counted in several places: in the shared counter
 * `pool->held_bytes`, and in each thread's `cache->held_bytes`, which only that thread writes. A
 * thread may reserve part of the quota, and then raises its own counter freely up to that limit.
 * All reservations together fit the quota. A thread without a reservation adds to the shared
 * counter, and then checks the total.
 *
 * An unused reservation never makes an allocation fail. A thread that finds the quota used up
 * revokes all reservations, makes a barrier for all threads (shm/sync/barrier.h), and adds up the
 * counters. After the barrier the threads' own counters can only fall. A thread whose reservation
 * was revoked does without one for a while, which keeps barriers rare.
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

/* The total capacity of the connection's buffers, which the quota limits. Takes no lock. */
int64_t bp_pool_held_bytes(const bp_pool *pool);

/*
 * Charges `bytes` to the quota, even if that exceeds it. Returns whether the connection is still
 * within its quota. `cache` is NULL, or the calling thread's cache just after bp_cache_refresh().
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
