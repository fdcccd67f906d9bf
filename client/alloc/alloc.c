/*
 * Allocating. A cache hit takes no lock, no atomic operation, no system call and no malloc. There
 * are three levels, and each leaves what it cannot do to the next:
 *
 *   alloc()         a hit on a buffer of the thread's own arena, claimed with a plain store
 *   alloc_second()  any other hit: a buffer of another arena, or a claim by compare-and-swap
 *   alloc_slow()    refills, huge buffers, errors, and connections under leak tracking or a checker
 */
#include "client/alloc/alloc.h"

#include "client/alloc/bins.h"
#include "client/alloc/hit.h"
#include "client/alloc/refill.h"
#include "client/checker/checker.h"
#include "client/core/arguments.h"
#include "client/core/tracker.h"
#include "shm/alloc/huge.h"
#include "shm/region/memory-table.h"
#include "shm/share/ref.h"

/*
 * Frees a buffer that was claimed by mistake. That happens when a bin still has the handle of a
 * buffer that was reclaimed long ago. Once the record's generation has wrapped round, the old
 * handle can match a cached buffer of another size class.
 */
static bp_noinline void undo_claim(struct bp_region *region, uint64_t handle)
{
	const uint64_t index = bp_handle_index(handle);

	bp_count_allocation(bp_counts_of(region, index));
	bp_ref_discard(region, bp_buffer_handle(region, index, handle), &(struct bp_effect){ 0 });
}

static bp_always_inline bool claim_by_swap(struct bp_region *region, const struct bp_bin *bin,
					   uint64_t handle, size_t size)
{
	struct bp_record *record = &region->records[bp_handle_index(handle)];

	if (bp_unlikely(!bp_buffer_claim(region, handle)))
		return false;
	BP_KILL_POINT("alloc.claimed");
	if (bp_unlikely(bp_load_relaxed(&record->size_class) != bin->size_class)) {
		undo_claim(region, handle);
		return false;
	}
	bp_store_relaxed(&record->size, (uint32_t)size);
	return true;
}

static bp_always_inline void count_allocation(const struct bp_region *region,
					      const struct bp_cache *cache,
					      const struct bp_bin *bin,
					      const struct bp_cached *item)
{
	const uint64_t index = bp_handle_index(item->handle);

	if (bp_unlikely(cache->entry_number < 0 && bp_cache_table(region))) {
		bp_count_allocation(bp_counts_of(region, index));
	} else if (bp_cached_is_foreign(item)) {
		bp_count_own(&bp_hit_counts(cache, bin)->foreign.n_allocations, 1);
		bp_count_own(&bp_hit_arena_count(region, cache, index)->n_allocations, 1);
	} else {
		bp_count_own(&bp_hit_counts(cache, bin)->home.n_allocations, 1);
	}
}

/*
 * Pops the top buffer of a bin and makes it the caller's: with a plain store if the cache's mode
 * allows, else by compare-and-swap. It does not charge the quota. False if the buffer has been
 * reclaimed meanwhile.
 */
static bp_always_inline bool pop(bp_pool *pool, struct bp_cache *cache, struct bp_bin *bin,
				 size_t size, struct bp_buf *buf)
{
	const struct bp_cached *item = --bin->top;

	if (!(cache->mode == BP_CACHE_PLAIN && bp_hit_claim(pool, cache, item->handle, size)) &&
	    !claim_by_swap(&pool->region, bin, item->handle, size))
		return false;
	count_allocation(&pool->region, cache, bin, item);
	bp_hit_output(buf, item->handle, bp_cached_data(item), size, bin->class_bytes);
	return true;
}

/*
 * Under a memory checker, skips the top buffer of a bin if a bad access to that buffer could go
 * unreported; see bp_checker_avoids().
 */
static bool pass_over(bp_pool *pool, struct bp_bin *bin, unsigned *n_passed)
{
	if (bp_likely(!pool->checker) || ++*n_passed > BP_CHECKER_PASSES_MAX ||
	    !bp_checker_avoids(pool, bp_cached_data(bin->top - 1), bin->class_bytes))
		return false;
	pool->caching.left_words = true;
	bin->top--;
	return true;
}

static int take_pooled(bp_pool *pool, unsigned size_class, size_t size, struct bp_buf *buf,
		       struct bp_retry *retry)
{
	struct bp_cache *cache = bp_cache_get(pool);
	unsigned n_passed = 0;

	if (!cache)
		return -ENOMEM;
	cache->n_until_trim--;
	for (struct bp_bin *bin = &cache->bins[size_class];;) {
		bp_cache_refresh(pool, cache);
		if (cache->n_until_trim < 0)
			bp_bins_trim(pool, cache);

		const int r = bin->top != bin->bottom
				      ? 0
				      : bp_cache_refill(pool, cache, size_class, retry);
		if (r < 0 || (!pass_over(pool, bin, &n_passed) && pop(pool, cache, bin, size, buf)))
			return r;
	}
}

static int take_huge(bp_pool *pool, size_t size, struct bp_buf *buf, struct bp_retry *retry)
{
	uint64_t handle;
	const int r = bp_refill_huge(pool, size, &handle, retry);

	if (r < 0)
		return r;
	bp_count_allocation(bp_counts_of(&pool->region, bp_handle_index(handle)));
	bp_output_buf(buf, &pool->region, bp_handle_index(handle));
	return 0;
}

/*
 * The capacity that a request gets, or 0 if it could never fit. `size_class` is 0 for a huge or
 * unpooled buffer, which has memory of its own.
 */
static uint64_t capacity_for(const struct bp_region *region, unsigned size_class, size_t size)
{
	return size_class ? region->classes.table[size_class].bytes
			  : bp_huge_capacity(region, size);
}

static int pay(bp_pool *pool, int64_t bytes)
{
	struct bp_cache *cache = bp_cache_get(pool);

	if (cache)
		bp_cache_refresh(pool, cache);
	return bp_quota_pay(pool, cache, bytes);
}

/* Allocates a buffer that has already been charged to the quota. */
static int take(bp_pool *pool, unsigned size_class, size_t size, struct bp_buf *buf,
		const void *site, struct bp_retry *retry)
{
	const int r = size_class ? take_pooled(pool, size_class, size, buf, retry)
				 : take_huge(pool, size, buf, retry);

	if (r == 0) {
		bp_track(pool, bp_handle_index(buf->handle), buf->handle, site);
		bp_checker_gain(pool, buf->handle);
	}
	return r;
}

static bp_noinline int alloc_slow(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site,
				  bool pooled, struct bp_retry *retry)
{
	int r = bp_pool_check(pool);

	if (r < 0)
		return r;
	if (!buf || size == 0)
		return -EINVAL;

	const unsigned size_class = pooled ? bp_class_of(&pool->region.classes, size) : 0;
	const int64_t bytes = (int64_t)capacity_for(&pool->region, size_class, size);
	if (bytes == 0)
		return -E2BIG;

	r = pay(pool, bytes);
	if (r < 0)
		return r;
	r = take(pool, size_class, size, buf, site, retry);
	if (r < 0)
		bp_pool_charge(pool, -bytes);
	return r;
}

/*
 * Clears the thread's hazard after a claim that did not go through. The hazard is the handle that a
 * thread publishes before a claim, so that reclaims leave that buffer alone. If it stayed, the
 * buffer could never be reclaimed.
 */
static void withdraw_hazard(struct bp_cache *cache)
{
	atomic_store_explicit(&cache->entry->hazard, 0, memory_order_release);
}

/*
 * The cache hits that alloc() leaves out: the bin's top buffer is of another arena, or must be
 * claimed by compare-and-swap. The bin is not empty.
 */
static bp_noinline int alloc_second(bp_pool *pool, size_t size, struct bp_buf *buf,
				    const void *site, struct bp_bin *bin, struct bp_retry *retry)
{
	struct bp_cache *cache = bp_current.cache;

	if (bp_likely(cache->open_epoch == bp_cache_epoch(pool) &&
		      !bp_cache_taker_has_left(pool, cache) &&
		      bp_cache_try_charge(pool, cache, bin->class_bytes))) {
		if (bp_likely(pop(pool, cache, bin, size, buf)))
			return 0;
		bp_cache_refund(cache, bin->class_bytes);
	}
	withdraw_hazard(cache);
	cache->n_until_trim++;
	return alloc_slow(pool, size, buf, site, true, retry);
}

/*
 * alloc() has claimed the top buffer of the bin, and then found that it exceeds the thread's quota
 * reservation. This marks the buffer as cached again, and takes the slow path.
 */
static bp_noinline int alloc_overdrawn(bp_pool *pool, size_t size, struct bp_buf *buf,
				       const void *site, struct bp_bin *bin, struct bp_retry *retry)
{
	struct bp_region *region = &pool->region;
	const uint64_t handle = bin->top[-1].handle, index = bp_handle_index(handle);
	const uint64_t cached = bp_word_make(handle, region->slot_bits, 0);

	bp_cache_refund(bp_current.cache, bin->class_bytes);
	withdraw_hazard(bp_current.cache);
	if (!bp_cas(&region->records[index].word, cached + 1, cached)) {
		/*
		 * The state word has changed since the claim. The program has not been given this
		 * handle yet, so someone has guessed it and retained the buffer. The buffer cannot
		 * be cached again: drop it from the bin, and release this thread's reference.
		 */
		bin->top--;
		bp_count_allocation(bp_counts_of(region, index));
		bp_ref_discard(region, handle, &(struct bp_effect){ 0 });
	}
	return alloc_slow(pool, size, buf, site, true, retry);
}

/*
 * The program's code address, for leak tracking. It is a macro so that the address is read only
 * where a slow path is called, and takes up no register during a cache hit.
 */
#define SITE (own_site ? BP_CALL_SITE : site)

static bp_always_inline int alloc(bp_pool *pool, size_t size, struct bp_buf *buf, bool own_site,
				  const void *site, struct bp_retry *retry)
{
	if (bp_unlikely(!bp_hit_is_possible(pool) || !buf))
		return alloc_slow(pool, size, buf, SITE, true, retry);

	struct bp_cache *cache = bp_current.cache;
	struct bp_bin *bin = bp_cache_bin(cache, bp_class_of(&pool->region.classes, size));
	if (bp_unlikely(bin->top == bin->bottom || --cache->n_until_trim < 0))
		return alloc_slow(pool, size, buf, SITE, true, retry);

	struct bp_cached *item = bin->top - 1;
	const uint64_t handle = item->handle;
	if (bp_unlikely(bp_cached_is_foreign(item) || !bp_hit_claim(pool, cache, handle, size)))
		return alloc_second(pool, size, buf, SITE, bin, retry);

	const uint32_t capacity = bin->class_bytes;
	if (bp_unlikely(!bp_cache_draw(cache, capacity)))
		return alloc_overdrawn(pool, size, buf, SITE, bin, retry);
	bin->top = item;
	bp_count_own(&bp_hit_counts(cache, bin)->home.n_allocations, 1);
	bp_hit_output(buf, handle, item->data, size, capacity);
	return 0;
}

int bp_alloc(bp_pool *pool, size_t size, struct bp_buf *buf)
{
	return alloc(pool, size, buf, true, NULL, NULL);
}

int bp_alloc_from(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site)
{
	return alloc(pool, size, buf, false, site, NULL);
}

int bp_alloc_try(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site,
		 struct bp_retry *retry)
{
	return alloc(pool, size, buf, false, site, retry);
}

int bp_alloc_unpooled(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site)
{
	return alloc_slow(pool, size, buf, site, false, NULL);
}

int bp_alloc_zeroed(bp_pool *pool, size_t size, struct bp_buf *buf)
{
	const int r = bp_alloc_from(pool, size, buf, BP_CALL_SITE);

	if (r == 0 && (buf->capacity <= bp_chunk_bytes(&pool->region) ||
		       !bp_huge_is_fresh(&pool->region, buf->handle)))
		memset(buf->data, 0, buf->capacity);
	return r;
}

/*
 * The fast path of bp_alloc_batch(). Pops up to `n` buffers from the bin, and stops at the first
 * that is of another arena or needs a compare-and-swap. Returns how many. The quota has been
 * charged already.
 */
static size_t take_hits(bp_pool *pool, unsigned size_class, size_t size, struct bp_buf *bufs,
			size_t n)
{
	if (!bp_hit_is_possible(pool))
		return 0;

	struct bp_cache *cache = bp_current.cache;
	struct bp_bin *bin = &cache->bins[size_class];
	const size_t n_most = cache->n_until_trim < 0 ? 0 : BP_MIN(n, bp_bin_count(bin));
	const uint32_t capacity = bin->class_bytes;
	struct bp_cached *top = bin->top;
	size_t done = 0;

	for (; done < n_most; done++) {
		const struct bp_cached *item = top - 1 - done;

		if (bp_unlikely(bp_cached_is_foreign(item) ||
				!bp_hit_claim(pool, cache, item->handle, size)))
			break;
		bp_prefetch_for_write(item->data);
		bp_hit_output(&bufs[done], item->handle, item->data, size, capacity);
	}
	bin->top = top - done;
	cache->n_until_trim -= (int64_t)done;
	bp_count_own(&bp_hit_counts(cache, bin)->home.n_allocations, done);
	return done;
}

int bp_alloc_batch(bp_pool *pool, size_t size, struct bp_buf *bufs, size_t n)
{
	int r = size > 0 && (bufs || n == 0) ? bp_pool_check(pool) : -EINVAL;

	if (r < 0 || n == 0)
		return r;

	const unsigned size_class = bp_class_of(&pool->region.classes, size);
	const uint64_t capacity = capacity_for(&pool->region, size_class, size);
	uint64_t bytes;
	if (capacity == 0 || __builtin_mul_overflow(capacity, n, &bytes) ||
	    bytes > bp_region_budget(&pool->region))
		return -E2BIG;
	r = pay(pool, (int64_t)bytes);
	if (r < 0)
		return r;

	size_t done = 0;
	while ((done += take_hits(pool, size_class, size, bufs + done, n - done)) < n &&
	       (r = take(pool, size_class, size, &bufs[done], BP_CALL_SITE, NULL)) == 0)
		done++;
	if (r == 0)
		return 0;

	bp_pool_charge(pool, -(int64_t)((n - done) * capacity));
	while (done-- > 0) {
		bp_release(pool, bufs[done].handle);
		bufs[done] = (struct bp_buf){ 0 };
	}
	return r;
}
