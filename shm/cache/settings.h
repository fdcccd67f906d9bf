/* The pool's settings for the thread caches, as the configuration and the region hold them. */
#pragma once

#include <stdint.h>

#define BP_CACHE_BUFFERS_MAX 4096U

/* Zero in a field stands for its default. */
struct bp_cache_settings {
	uint64_t bin_bytes; /* the most that a thread keeps of one size class */
	uint64_t largest_bytes; /* larger classes are not cached */
	uint32_t bin_buffers; /* the most buffers that a thread keeps of one class */
	uint32_t trim_interval; /* allocations between looks for unused bins; UINT32_MAX: never */
	uint32_t off;
	uint32_t reserved;
};
