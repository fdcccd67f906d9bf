/* A connection's settings for its threads' caches. Include <bufpool.h> rather than this file. */
#ifndef BUFPOOL_CACHE_H
#define BUFPOOL_CACHE_H

#include <bufpool/pool.h>

#ifdef __cplusplus
extern "C" {
#endif

enum bp_cache_use {
	BP_CACHE_AS_POOL = 0,
	BP_CACHE_ON = 1,
	BP_CACHE_OFF = 2, /* every buffer comes from an arena, and goes back to it */
};

#define BP_CACHE_NEVER_TRIM UINT32_MAX

/*
 * Each thread's cache has one stack of buffers, called a bin, for each size class. Zero in a field
 * means the pool's own setting.
 */
struct bp_cache_options {
	uint32_t use; /* enum bp_cache_use */
	uint32_t bin_buffers; /* the most buffers in a bin, up to 4096 */
	uint64_t bin_bytes; /* the most bytes in a bin; one buffer always fits */
	uint64_t largest_bytes; /* larger classes are not cached */
	uint32_t trim_interval; /* a bin that goes unused for this many allocations is halved */
	uint32_t reserved;
};

/*
 * Replaces the connection's cache settings; NULL restores the pool's. They apply to the calling
 * thread at once, and to each other thread from its next call. Never waits.
 */
BP_EXPORT int bp_set_cache_options(bp_pool *pool, const struct bp_cache_options *options,
				   size_t options_size);

#ifdef __cplusplus
}
#endif

#endif
