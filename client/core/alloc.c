/*
 * Allocating. A cache hit is one compare-and-swap on the buffer's own state word:
 * no lock, no system call and no malloc. Everything else leaves through one slow function.
 */
#include "client/core/arguments.h"
#include "client/core/cache.h"
#include "client/core/checker.h"
#include "client/core/refill.h"
#include "client/core/tracker.h"
#include "shm/alloc/huge.h"
#include "shm/share/ref.h"
#include "shm/sync/killpoint.h"

enum claim {
	CLAIMED,
	TAKEN_BACK,
	MISCLAIMED, /* taken back, and its generation has come round to a buffer of another class */
};

/* Takes the top of a bin, whose record exists. */
static bp_always_inline enum claim take_cached(const struct bp_region *region,
					       struct bp_cache *cache, struct bp_bin *bin,
					       size_t size, struct bp_buf *buf)
{
	const struct bp_cached *item = --bin->top;
	const uint64_t handle = item->handle;
	const uint64_t cached = bp_word_make(handle, region->slot_bits, 0);
	struct bp_record *record = &region->records[bp_handle_index(handle)];

	if (bp_unlikely(!bp_cas(&record->word, cached, cached + 1)))
		return TAKEN_BACK;
	BP_KILL_POINT("alloc.claimed");
	if (bp_unlikely(bp_load_relaxed(&record->size_class) != bin->size_class))
		return MISCLAIMED;
	bp_store_relaxed(&record->size, (uint32_t)size);

	void *data = item->data;
	BP_STORE_ALONE(buf->handle, handle);
	BP_STORE_ALONE(buf->data, data);
	BP_STORE_ALONE(buf->size, size);
	BP_STORE_ALONE(cache->last.handle, handle);
	BP_STORE_ALONE(cache->last.data, data);
	BP_STORE_ALONE(cache->last_bin, bin);
	buf->capacity = bin->class_bytes;
	return CLAIMED;
}

static void undo_misclaim(struct bp_region *region, const struct bp_bin *bin)
{
	const uint64_t handle = bin->top->handle;

	bp_ref_discard(region, bp_buffer_handle(region, bp_handle_index(handle), handle),
		       &(struct bp_effect){ 0 });
}

static int take_pooled(bp_pool *pool, unsigned size_class, size_t size, struct bp_buf *buf)
{
	struct bp_cache *cache = bp_cache_get(pool);

	if (!cache)
		return -ENOMEM;
	if (!bp_cache_is_current(pool, cache))
		bp_cache_revalidate(pool, cache);
	if (--cache->n_until_trim < 0)
		bp_cache_trim(pool, cache);

	for (struct bp_bin *bin = &cache->bins[size_class];;) {
		const int r =
			bin->top != bin->bottom ? 0 : bp_cache_refill(pool, cache, size_class);

		if (r < 0)
			return r;
		if (!bp_record_exists(&pool->region, bp_handle_index(bin->top[-1].handle))) {
			bin->top--;
			continue;
		}

		const enum claim claim = take_cached(&pool->region, cache, bin, size, buf);
		if (claim == CLAIMED)
			return 0;
		if (claim == MISCLAIMED)
			undo_misclaim(&pool->region, bin);
	}
}

static int take_huge(bp_pool *pool, size_t size, struct bp_buf *buf)
{
	uint64_t handle;
	const int r = bp_refill_huge(pool, size, &handle);

	if (r == 0)
		bp_output_buf(buf, &pool->region, bp_handle_index(handle));
	return r;
}

/* Pays first, so that threads which allocate at once cannot pass the quota together. */
static int charge(bp_pool *pool, int64_t bytes)
{
	struct bp_header *header = pool->region.header;
	const uint64_t quota_bytes = bp_load_relaxed(&header->quota_bytes);

	if (!quota_bytes) {
		bp_pool_charge(pool, bytes);
		return 0;
	}

	atomic_fetch_add(&pool->held_bytes, bytes);
	const int64_t held_bytes = bp_pool_held_bytes(pool);
	if (held_bytes <= 0 || (uint64_t)held_bytes <= quota_bytes)
		return 0;
	atomic_fetch_sub(&pool->held_bytes, bytes);
	bp_add_relaxed(&header->counters.n_quota_failures, 1);
	return -EDQUOT;
}

static bp_noinline int alloc_slow(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site,
				  bool pooled)
{
	int r = bp_pool_check(pool);

	if (r < 0)
		return r;
	if (!buf || size == 0)
		return -EINVAL;

	const struct bp_region *region = &pool->region;
	const unsigned size_class = pooled ? bp_class_of(&region->classes, size) : 0;
	const int64_t bytes = (int64_t)(size_class ? region->classes.table[size_class].bytes
						   : bp_huge_capacity(region, size));
	if (bytes == 0)
		return -E2BIG;

	r = charge(pool, bytes);
	if (r < 0)
		return r;
	r = size_class ? take_pooled(pool, size_class, size, buf) : take_huge(pool, size, buf);
	if (r < 0) {
		bp_pool_charge(pool, -bytes);
		return r;
	}
	bp_track(pool, bp_handle_index(buf->handle), buf->handle, site);
	bp_checker_gain(pool, buf->handle);
	return 0;
}

static bp_noinline int alloc_misclaimed(bp_pool *pool, size_t size, struct bp_buf *buf,
					const void *site, const struct bp_bin *bin)
{
	undo_misclaim(&pool->region, bin);
	return alloc_slow(pool, size, buf, site, true);
}

/* Read only on the way out, so that it takes no register on the way through. */
#define SITE (own_site ? __builtin_return_address(0) : site)

static bp_always_inline int alloc(bp_pool *pool, size_t size, struct bp_buf *buf, bool own_site,
				  const void *site)
{
	if (bp_unlikely(!pool || !buf || pool->fast_id != bp_current.pool_id))
		return alloc_slow(pool, size, buf, SITE, true);

	struct bp_cache *cache = bp_current.cache;
	struct bp_bin *bin = bp_cache_bin(cache, bp_class_of(&pool->region.classes, size));
	if (bp_unlikely(!bp_cache_is_current(pool, cache) || bin->top == bin->bottom ||
			--cache->n_until_trim < 0))
		return alloc_slow(pool, size, buf, SITE, true);

	const enum claim claim = take_cached(&pool->region, cache, bin, size, buf);
	if (bp_unlikely(claim == TAKEN_BACK))
		return alloc_slow(pool, size, buf, SITE, true);
	if (bp_unlikely(claim == MISCLAIMED))
		return alloc_misclaimed(pool, size, buf, SITE, bin);
	bp_cache_charge(cache, (int64_t)buf->capacity);
	return 0;
}

int bp_alloc(bp_pool *pool, size_t size, struct bp_buf *buf)
{
	return alloc(pool, size, buf, true, NULL);
}

int bp_alloc_from(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site)
{
	return alloc(pool, size, buf, false, site);
}

int bp_alloc_unpooled(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site)
{
	return alloc_slow(pool, size, buf, site, false);
}

int bp_alloc_zeroed(bp_pool *pool, size_t size, struct bp_buf *buf)
{
	const int r = bp_alloc_from(pool, size, buf, __builtin_return_address(0));

	if (r == 0 && (buf->capacity <= bp_chunk_bytes(&pool->region) ||
		       !bp_huge_is_fresh(&pool->region, buf->handle)))
		memset(buf->data, 0, buf->capacity);
	return r;
}
