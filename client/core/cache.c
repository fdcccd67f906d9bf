#include "client/core/cache.h"

#include <string.h>

#include "client/core/refill.h"
#include "shm/region/buffer.h"
#include "shm/region/clients.h"
#include "shm/region/doorbell.h"

#define TRIM_INTERVAL 8192
#define BIN_ITEMS_MAX 256U
#define BIN_BYTES_MAX (4 * BP_MIB)
#define CACHED_CLASS_MAX (4 * BP_MIB)
/* Policy packed has some hundred classes above this, of which only the last few used are cached. */
#define LARGE_CLASS_BYTES (64 * BP_KIB)

static size_t n_in(const struct bp_bin *bin)
{
	return (size_t)(bin->top - bin->bottom);
}

/* Gives back the `n` oldest. */
static void flush(bp_pool *pool, const struct bp_cache *cache, struct bp_bin *bin, size_t n)
{
	if (n == 0)
		return;
	bp_arena_give(&pool->region, cache->arena, bin->bottom, (unsigned)n);
	bin->top -= n;
	memmove(bin->bottom, bin->bottom + n, n_in(bin) * sizeof(*bin->bottom));
	bp_refill_decommit_surplus(pool);
}

void bp_cache_unassign_locked(bp_pool *pool, struct bp_cache *cache)
{
	for (unsigned i = 1; i < pool->region.classes.n; i++)
		flush(pool, cache, &cache->bins[i], n_in(&cache->bins[i]));
	if (cache->arena != BP_NO_ARENA)
		bp_client_unbind(&pool->region, cache->arena);
	cache->arena = BP_NO_ARENA;
	cache->assigned = false;
}

static uint32_t bin_limit(const struct bp_region *region, uint32_t class_bytes)
{
	const uint64_t budget = region->identity.shape.budget_bytes;
	/* Policy packed has up to eight times the classes, and is chosen to save memory. */
	const uint64_t bin_bytes = BP_MIN(BIN_BYTES_MAX, budget / 64) / (region->packed ? 4 : 1);

	if (class_bytes > BP_MIN(CACHED_CLASS_MAX, budget / 16))
		return 0;
	return (uint32_t)BP_MIN(BP_MAX(bin_bytes / class_bytes, 1), BIN_ITEMS_MAX);
}

static bool is_large_class(const struct bp_region *region, uint32_t class_bytes)
{
	return region->packed && class_bytes > LARGE_CLASS_BYTES;
}

/* Opens a large bin in place of the one that has been open longest. */
static void open_large_bin(bp_pool *pool, struct bp_cache *cache, unsigned size_class)
{
	uint8_t *oldest = &cache->open_bins[cache->n_bins_opened++ % BP_OPEN_BINS];
	struct bp_bin *closing = &cache->bins[*oldest], *opening = &cache->bins[size_class];

	flush(pool, cache, closing, n_in(closing));
	closing->end = closing->bottom;
	closing->batch = 1;
	opening->end = opening->bottom + bin_limit(&pool->region, opening->class_bytes);
	*oldest = (uint8_t)size_class;
}

static struct bp_cache *cache_new(const struct bp_region *region)
{
	size_t n_items = 0;

	/* Even a bin that keeps nothing passes one buffer from a refill to its claim. */
	for (unsigned i = 1; i < region->classes.n; i++)
		n_items += bin_limit(region, region->classes.table[i].bytes) + 1;

	const size_t bytes = sizeof(struct bp_cache) + n_items * sizeof(struct bp_cached);
	struct bp_cache *cache = aligned_alloc(128, bp_align_up(bytes, 128));
	if (!cache)
		return NULL;

	*cache = (struct bp_cache){ .cache_epoch = BP_NO_CACHE_EPOCH,
				    .n_until_trim = TRIM_INTERVAL,
				    .arena = BP_NO_ARENA };
	struct bp_cached *items = cache->items;
	for (unsigned i = 1; i < region->classes.n; i++) {
		const struct bp_class *spec = &region->classes.table[i];
		const uint32_t limit = bin_limit(region, spec->bytes);

		cache->bins[i] = (struct bp_bin){
			.top = items,
			.bottom = items,
			.end = items + (is_large_class(region, spec->bytes) ? 0 : limit),
			.class_bytes = spec->bytes,
			.size_class = (uint8_t)i,
			.kind = spec->kind,
			.batch = 1,
		};
		items += limit + 1;
	}
	return cache;
}

struct bp_cache *bp_cache_assign_locked(bp_pool *pool)
{
	struct bp_cache *cache = pool->caches;

	while (cache && cache->assigned)
		cache = cache->next;
	if (!cache && (cache = cache_new(&pool->region))) {
		cache->next = pool->caches;
		pool->caches = cache;
	}
	if (cache)
		cache->assigned = true;
	return cache;
}

int bp_cache_refill(bp_pool *pool, struct bp_cache *cache, unsigned size_class)
{
	struct bp_bin *bin = &cache->bins[size_class];

	if (cache->arena == BP_NO_ARENA) {
		bp_fork_block();
		cache->arena = bp_client_bind(&pool->region);
		bp_fork_unblock();
	}

	const int n = bp_refill(pool, cache->arena, size_class, bin->bottom, bin->batch);
	if (n < 0)
		return n;

	/* Hand them out in the order that the arena did. */
	for (int i = 0; i < n / 2; i++) {
		const struct bp_cached item = bin->bottom[i];

		bin->bottom[i] = bin->bottom[n - 1 - i];
		bin->bottom[n - 1 - i] = item;
	}
	bin->top += n;
	if (2 * bin->batch <= (bin->end - bin->bottom) / 2)
		bin->batch *= 2;
	bp_doorbell_ring_if_asleep(&pool->region);
	return 0;
}

void bp_cache_put(bp_pool *pool, struct bp_cache *cache, uint64_t handle)
{
	const struct bp_buffer buffer = bp_buffer_describe(&pool->region, bp_handle_index(handle));
	const struct bp_cached item = { handle, buffer.data };
	struct bp_bin *bin = cache ? &cache->bins[buffer.size_class] : NULL;

	if (bin && bin->end == bin->bottom && is_large_class(&pool->region, bin->class_bytes) &&
	    bin_limit(&pool->region, bin->class_bytes) > 0)
		open_large_bin(pool, cache, buffer.size_class);
	if (bin && bin->end != bin->bottom) {
		if (bin->top >= bin->end)
			flush(pool, cache, bin, (n_in(bin) + 1) / 2);
		*bin->top++ = item;
	} else {
		bp_arena_give(&pool->region, cache ? cache->arena : BP_NO_ARENA, &item, 1);
		bp_refill_decommit_surplus(pool);
	}
	bp_doorbell_ring_if_asleep(&pool->region);
}

void bp_cache_revalidate(const bp_pool *pool, struct bp_cache *cache)
{
	const struct bp_region *region = &pool->region;
	const uint32_t cache_epoch = atomic_load(&region->header->cache_epoch);

	if (atomic_load(&region->header->quota_bytes))
		return;
	for (struct bp_bin *bin = cache->bins; bin < cache->bins + region->classes.n; bin++) {
		struct bp_cached *kept = bin->bottom;

		for (const struct bp_cached *item = bin->bottom; item != bin->top; item++)
			if (bp_record_exists(region, bp_handle_index(item->handle)))
				*kept++ = *item;
		bin->top = kept;
	}

	/* Bin 0 has no room, so even handle 0 then takes the slow path. */
	cache->last.handle = 0;
	cache->last_bin = &cache->bins[0];
	cache->cache_epoch = cache_epoch;
}

void bp_cache_trim(bp_pool *pool, struct bp_cache *cache)
{
	cache->n_until_trim = TRIM_INTERVAL;
	for (unsigned i = 1; i < pool->region.classes.n; i++) {
		struct bp_bin *bin = &cache->bins[i];

		if (n_in(bin) == 0)
			continue;

		const uint64_t top = bin->top[-1].handle;
		if (top == cache->tops_at_trim[i]) {
			flush(pool, cache, bin, (n_in(bin) + 1) / 2);
			bin->batch = 1;
		}
		cache->tops_at_trim[i] = top;
	}
}

void bp_caches_free(bp_pool *pool)
{
	for (struct bp_cache *cache = pool->caches, *next; cache; cache = next) {
		next = cache->next;
		free(cache);
	}
}

int64_t bp_pool_held_bytes(const bp_pool *pool)
{
	int64_t bytes = atomic_load(&pool->held_bytes);

	for (const struct bp_cache *cache = pool->caches; cache; cache = cache->next)
		bytes += bp_load_relaxed(&cache->held_bytes);
	return bytes;
}
