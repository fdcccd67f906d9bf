#include "client/alloc/bins.h"

#include <string.h>

#include <bufpool/cache.h>

#include "client/alloc/hit.h"
#include "client/alloc/refill.h"
#include "shm/alloc/pending.h"
#include "shm/region/memory-table.h"

#define DEFAULT_TRIM_INTERVAL 8192U
#define DEFAULT_BIN_BUFFERS 256U
#define DEFAULT_BIN_BYTES (4 * BP_MIB)
#define DEFAULT_LARGEST_BYTES (4 * BP_MIB)
/*
 * The packed policy has about a hundred size classes above this size, and caching them all would
 * tie up too much memory. So a thread caches only BP_OPEN_BINS of them at a time; see
 * open_large_bin().
 */
#define LARGE_CLASS_BYTES (64 * BP_KIB)

/*
 * Gives a cached buffer back to another arena without taking that arena's lock: it marks the buffer
 * as pending, for that arena's threads to free or reuse. False if the buffer has been reclaimed
 * meanwhile.
 */
static bool hand_back(bp_pool *pool, struct bp_cache *cache, uint64_t handle)
{
	const struct bp_region *region = &pool->region;
	const uint64_t index = bp_handle_index(handle);
	const uint64_t cached = bp_word_make(handle, region->slot_bits, 0);
	const uint64_t pending = bp_word_make(bp_next_generation(handle), 0, BP_FORM_ENDING);
	_Atomic uint64_t *word = &region->records[index].word;

	if (!bp_hit_protect(pool, cache, handle))
		return bp_record_exists(region, index) && bp_cas(word, cached, pending);
	atomic_store_explicit(word, pending, memory_order_release);
	return true;
}

/* Gives the bin's `n` oldest buffers back to their arenas. */
static void flush(bp_pool *pool, struct bp_cache *cache, struct bp_bin *bin, size_t n)
{
	struct bp_pending_hints hints = { .region = &pool->region };
	unsigned n_home = 0;

	if (n == 0)
		return;
	for (const struct bp_cached *item = bin->bottom; item < bin->bottom + n; item++) {
		if (!bp_cached_is_foreign(item)) {
			bin->bottom[n_home++] = *item;
		} else if (hand_back(pool, cache, item->handle)) {
			BP_KILL_POINT("flush.handed_back");
			bp_pending_hints_add(&hints, bp_handle_index(item->handle));
		}
	}
	bp_pending_hints_finish(&hints);
	bp_arena_give_sure(&pool->region, cache->arena, bin->bottom, n_home, cache->plain_epoch);

	bin->top -= n;
	memmove(bin->bottom, bin->bottom + n, bp_bin_count(bin) * sizeof(*bin->bottom));
	bp_refill_decommit_surplus(pool);
}

void bp_bins_flush_all(bp_pool *pool, struct bp_cache *cache)
{
	for (unsigned i = 1; i < pool->region.classes.n; i++)
		flush(pool, cache, &cache->bins[i], bp_bin_count(&cache->bins[i]));
}

static uint64_t first_set(uint64_t own, uint64_t pools, uint64_t otherwise)
{
	return own ? own : pools ? pools : otherwise;
}

/*
 * The cache settings to use. Each is the connection's own if it has set one, else the daemon's,
 * else the default.
 */
static struct bp_cache_settings settings_in_force(bp_pool *pool)
{
	const struct bp_region *region = &pool->region;
	const struct bp_cache_settings pools = bp_cache_settings_read(region);
	const uint64_t budget = bp_region_budget(region);
	/*
	 * Under the packed policy, make each bin a quarter of the usual size. That policy has up to
	 * eight times as many size classes, and its users want to save memory.
	 */
	const uint64_t bin_bytes =
		BP_MIN(DEFAULT_BIN_BYTES, budget / 64) / (region->packed ? 4 : 1);

	const struct bp_caching *own = &pool->caching;
	const uint32_t use = own->use;
	const uint64_t n_buffers =
		first_set(own->bin_buffers, pools.bin_buffers, DEFAULT_BIN_BUFFERS);
	return (struct bp_cache_settings){
		.bin_bytes = first_set(own->bin_bytes, pools.bin_bytes, bin_bytes),
		.largest_bytes = first_set(own->largest_bytes, pools.largest_bytes,
					   BP_MIN(DEFAULT_LARGEST_BYTES, budget / 16)),
		.bin_buffers = (uint32_t)BP_MIN(n_buffers, BP_CACHE_BUFFERS_MAX),
		.trim_interval = (uint32_t)first_set(own->trim_interval, pools.trim_interval,
						     DEFAULT_TRIM_INTERVAL),
		.off = use == BP_CACHE_AS_POOL ? pools.off != 0 : use == BP_CACHE_OFF,
	};
}

static uint32_t bin_limit(const struct bp_cache_settings *settings, uint32_t class_bytes)
{
	if (settings->off || class_bytes > settings->largest_bytes)
		return 0;
	return (uint32_t)BP_MIN(BP_MAX(settings->bin_bytes / class_bytes, 1),
				settings->bin_buffers);
}

static bool is_large_class(const struct bp_region *region, uint32_t class_bytes)
{
	return region->packed && class_bytes > LARGE_CLASS_BYTES;
}

static void lay_out(const struct bp_region *region, struct bp_cache *cache)
{
	struct bp_cached *items = cache->items;

	for (unsigned i = 1; i < region->classes.n; i++) {
		const struct bp_class *spec = &region->classes.table[i];
		const uint32_t limit = bin_limit(&cache->settings, spec->bytes);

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
	memset(cache->open_bins, 0, sizeof(cache->open_bins));
	cache->n_until_trim = cache->settings.trim_interval;
}

bool bp_bins_follow_settings(bp_pool *pool, struct bp_cache *cache)
{
	const struct bp_region *region = &pool->region;
	const struct bp_cache_settings settings = settings_in_force(pool);
	size_t n_items = 1;

	if (memcmp(&settings, &cache->settings, sizeof(settings)) == 0)
		return true;

	/*
	 * Give each bin one entry more than its limit. A size class that is not cached has a limit
	 * of 0, but its allocations still pass through its bin.
	 */
	for (unsigned i = 1; i < region->classes.n; i++)
		n_items += bin_limit(&settings, region->classes.table[i].bytes) + 1;

	struct bp_cached *items = malloc(n_items * sizeof(*items));
	if (!items)
		return false;
	bp_bins_flush_all(pool, cache);
	free(cache->items);
	cache->items = items;
	cache->settings = settings;
	lay_out(region, cache);
	return true;
}

/*
 * Starts caching the size class of `opening`, which is above LARGE_CLASS_BYTES. Only BP_OPEN_BINS
 * such classes are cached at a time, so this empties and closes the bin that was opened longest
 * ago.
 */
static void open_large_bin(bp_pool *pool, struct bp_cache *cache, struct bp_bin *opening)
{
	uint8_t *oldest = &cache->open_bins[cache->n_bins_opened++ % BP_OPEN_BINS];
	struct bp_bin *closing = &cache->bins[*oldest];

	flush(pool, cache, closing, bp_bin_count(closing));
	closing->end = closing->bottom;
	closing->batch = 1;
	opening->end = opening->bottom + bin_limit(&cache->settings, opening->class_bytes);
	*oldest = opening->size_class;
}

bool bp_bins_make_room(bp_pool *pool, struct bp_cache *cache, unsigned size_class)
{
	struct bp_bin *bin = &cache->bins[size_class];

	if (bin->end == bin->bottom && is_large_class(&pool->region, bin->class_bytes) &&
	    bin_limit(&cache->settings, bin->class_bytes) > 0)
		open_large_bin(pool, cache, bin);
	if (bin->end == bin->bottom)
		return false;
	if (bin->top >= bin->end)
		flush(pool, cache, bin, (bp_bin_count(bin) + 1) / 2);
	return true;
}

void bp_bins_trim(bp_pool *pool, struct bp_cache *cache)
{
	const uint32_t interval = cache->settings.trim_interval;

	cache->n_until_trim = interval == BP_CACHE_NEVER_TRIM ? INT64_MAX : interval;
	for (unsigned i = 1; i < pool->region.classes.n && interval != BP_CACHE_NEVER_TRIM; i++) {
		struct bp_bin *bin = &cache->bins[i];

		if (bp_bin_count(bin) == 0)
			continue;

		const uint64_t top = bin->top[-1].handle;
		if (top == cache->tops_at_trim[i]) {
			flush(pool, cache, bin, (bp_bin_count(bin) + 1) / 2);
			bin->batch = 1;
		}
		cache->tops_at_trim[i] = top;
	}
}
