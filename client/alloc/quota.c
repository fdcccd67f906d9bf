#include "client/alloc/quota.h"

/*
 * After its reservation has been revoked, a thread makes this many charges to the connection's
 * shared counter before it reserves again. That keeps revoking rare: it needs a membarrier(2),
 * which costs as much as a thousand such charges.
 */
#define CHARGES_WITHOUT_RESERVING 8192

int64_t bp_pool_held_bytes(const bp_pool *pool)
{
	int64_t bytes = atomic_load(&pool->held_bytes);

	for (const struct bp_cache *cache = pool->caches; cache; cache = cache->next)
		bytes += bp_load_relaxed(&cache->held_bytes);
	return bytes;
}

/*
 * The most that the connection can come to hold if every thread uses up its reservation. The
 * reservation of `except` is left out.
 */
static int64_t held_or_reserved(const bp_pool *pool, const struct bp_cache *except)
{
	int64_t bytes = atomic_load(&pool->held_bytes);

	for (const struct bp_cache *cache = pool->caches; cache; cache = cache->next) {
		const int64_t reserved = atomic_load(&cache->reserved_bytes);
		const int64_t held = bp_load_relaxed(&cache->held_bytes);

		bytes += cache == except ? held : BP_MAX(reserved, held);
	}
	return bytes;
}

static bool is_reserved(const struct bp_cache *cache)
{
	return atomic_load(&cache->reserved_bytes) != BP_QUOTA_UNRESERVED;
}

static void set_reservation_locked(bp_pool *pool, struct bp_cache *cache, int64_t bytes)
{
	pool->caching.n_reservations += (bytes != BP_QUOTA_UNRESERVED) - is_reserved(cache);
	atomic_store(&cache->reserved_bytes, bytes);
}

void bp_quota_unreserve(bp_pool *pool, struct bp_cache *cache)
{
	if (!is_reserved(cache))
		return;
	pthread_mutex_lock(&pool->caching.mutex);
	bp_store_relaxed(&cache->limit_bytes, BP_QUOTA_UNRESERVED);
	set_reservation_locked(pool, cache, BP_QUOTA_UNRESERVED);
	pthread_mutex_unlock(&pool->caching.mutex);
}

void bp_quota_follow(bp_pool *pool, struct bp_cache *cache)
{
	const uint64_t quota_bytes = atomic_load(&pool->region.header->quota_bytes);

	if (quota_bytes == cache->seen_quota_bytes)
		return;
	bp_quota_unreserve(pool, cache);
	bp_store_relaxed(&cache->limit_bytes,
			 quota_bytes ? BP_QUOTA_UNRESERVED : BP_QUOTA_UNLIMITED);
	cache->seen_quota_bytes = quota_bytes;
}

/*
 * Reserves part of the quota for this thread, and charges `bytes` to it. The thread gets half of
 * the unused quota, or all of it if no other thread has a cache. False if that is less than
 * `bytes`, or the thread may not reserve now.
 */
static bool reserve(bp_pool *pool, struct bp_cache *cache, int64_t quota_bytes, int64_t bytes)
{
	const int32_t n_to_wait = bp_load_relaxed(&cache->n_until_reserving);

	if (n_to_wait > 0)
		bp_store_relaxed(&cache->n_until_reserving, n_to_wait - 1);
	if (n_to_wait > 0 || !bp_barrier_register())
		return false;

	const int64_t room = quota_bytes - BP_MAX(held_or_reserved(pool, cache), 0);
	const int64_t share = pool->caches == cache && !cache->next ? room : room / 2;
	if (share < bytes)
		return false;

	/*
	 * Publish the reservation, and then add up the connection's total again. Another thread
	 * that charges the quota meanwhile either sees the reservation or is included in this
	 * second sum, so the two cannot both use the same part of the quota.
	 */
	pthread_mutex_lock(&pool->caching.mutex);
	int64_t limit_bytes = bp_load_relaxed(&cache->held_bytes) + share;
	set_reservation_locked(pool, cache, limit_bytes);
	if (held_or_reserved(pool, NULL) > quota_bytes) {
		limit_bytes = BP_QUOTA_UNRESERVED;
		set_reservation_locked(pool, cache, limit_bytes);
	}
	bp_store_relaxed(&cache->limit_bytes, limit_bytes);
	pthread_mutex_unlock(&pool->caching.mutex);
	return bp_cache_try_charge(pool, cache, bytes);
}

/*
 * Revokes every thread's reservation. A thread charges its reservation with a plain store, which
 * other threads may not see yet. So this first lowers each thread's limit, and then makes a barrier
 * for all threads, which makes those stores visible. Only then does it clear the reservations.
 */
static void revoke_all(bp_pool *pool)
{
	if (atomic_load(&pool->caching.n_reservations) == 0)
		return;

	pthread_mutex_lock(&pool->caching.mutex);
	for (struct bp_cache *cache = pool->caches; cache; cache = cache->next) {
		if (is_reserved(cache)) {
			bp_store_relaxed(&cache->limit_bytes, BP_QUOTA_UNRESERVED);
			bp_store_relaxed(&cache->n_until_reserving, CHARGES_WITHOUT_RESERVING);
		}
	}
	if (pool->caching.n_reservations > 0)
		bp_barrier_for_all();
	for (struct bp_cache *cache = pool->caches; cache; cache = cache->next)
		set_reservation_locked(pool, cache, BP_QUOTA_UNRESERVED);
	pthread_mutex_unlock(&pool->caching.mutex);
}

bool bp_quota_charge(bp_pool *pool, struct bp_cache *cache, int64_t bytes)
{
	const uint64_t stored = atomic_load(&pool->region.header->quota_bytes);
	const int64_t quota_bytes = (int64_t)BP_MIN(stored, INT64_MAX / 4);

	if (cache) {
		const bool charged = bp_cache_try_charge(pool, cache, bytes) ||
				     (quota_bytes && stored == cache->seen_quota_bytes &&
				      reserve(pool, cache, quota_bytes, bytes));

		if (!charged)
			bp_quota_unreserve(pool, cache);
		bp_cache_update_fast_path(cache);
		if (charged)
			return true;
	}

	/* Charge before checking, so that concurrent threads cannot all pass the check. */
	atomic_fetch_add(&pool->held_bytes, bytes);
	if (!quota_bytes || held_or_reserved(pool, NULL) <= quota_bytes)
		return true;
	revoke_all(pool);
	return bp_pool_held_bytes(pool) <= quota_bytes;
}

int bp_quota_pay(bp_pool *pool, struct bp_cache *cache, int64_t bytes)
{
	if (bp_quota_charge(pool, cache, bytes))
		return 0;
	atomic_fetch_sub(&pool->held_bytes, bytes);
	bp_add_relaxed(&pool->region.header->counters.n_quota_failures, 1);
	return -EDQUOT;
}
