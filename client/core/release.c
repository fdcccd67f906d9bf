/*
 * Releasing. The last reference to an unshared buffer goes into the thread's cache with one
 * compare-and-swap; everything else, errors included, leaves through one slow function.
 */
#include "client/core/cache.h"
#include "client/core/checker.h"
#include "shm/region/doorbell.h"
#include "shm/share/ref.h"
#include "shm/sync/killpoint.h"

static bp_noinline int release_slow(bp_pool *pool, bp_handle handle)
{
	struct bp_effect effect = { 0 };
	uint64_t freed = 0;

	int r = bp_pool_check(pool);
	if (r < 0)
		return r;

	const bool given = bp_checker_give(pool, handle);
	r = bp_ref_release(&pool->region, handle, &effect, &freed);
	if (r < 0) {
		bp_checker_undo(pool, handle, given);
		return r;
	}
	BP_KILL_POINT("release.dropped");

	if (freed)
		bp_cache_put(pool, bp_cache_get(pool), freed);
	bp_pool_charge(pool, effect.bytes);
	return 0;
}

static bp_noinline int wake_daemon(bp_pool *pool)
{
	bp_doorbell_ring_if_asleep(&pool->region);
	return 0;
}

/* The swap succeeds only for the one reference to an unshared buffer of this generation. */
static bp_always_inline int release_into(bp_pool *pool, struct bp_cache *cache, struct bp_bin *bin,
					 bp_handle handle, void *data)
{
	const struct bp_region *region = &pool->region;
	struct bp_cached *top = bin->top;
	const uint64_t next = bp_next_generation(handle);

	if (bp_unlikely(top >= bin->end || !bp_cas(&region->records[bp_handle_index(handle)].word,
						   bp_word_make(handle, region->slot_bits, 1),
						   bp_word_make(next, region->slot_bits, 0))))
		return release_slow(pool, handle);
	BP_KILL_POINT("release.cached");

	BP_STORE_ALONE(top->handle, next);
	BP_STORE_ALONE(top->data, data);
	bin->top = top + 1;
	bp_cache_charge(cache, -(int64_t)bin->class_bytes);
	return bp_unlikely(atomic_load(&region->header->asleep)) ? wake_daemon(pool) : 0;
}

static bp_noinline int release_any(bp_pool *pool, bp_handle handle, struct bp_cache *cache)
{
	const uint64_t index = bp_handle_index(handle);

	if (bp_unlikely(!bp_record_exists(&pool->region, index)))
		return release_slow(pool, handle);

	struct bp_bin *bin =
		bp_cache_bin(cache, bp_load_relaxed(&pool->region.records[index].size_class));
	if (bp_unlikely(bin->kind != bp_handle_kind(handle)))
		return release_slow(pool, handle);
	return release_into(pool, cache, bin, handle,
			    bp_index_data(&pool->region, index, bin->class_bytes));
}

int bp_release(bp_pool *pool, bp_handle handle)
{
	if (bp_unlikely(!pool || pool->fast_id != bp_current.pool_id))
		return release_slow(pool, handle);

	struct bp_cache *cache = bp_current.cache;
	if (handle != cache->last.handle || !bp_cache_is_current(pool, cache))
		return release_any(pool, handle, cache);
	return release_into(pool, cache, cache->last_bin, handle, cache->last.data);
}
