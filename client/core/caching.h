/* What the thread caches of one connection share. It starts as zeros. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct bp_caching {
	/* From bp_set_cache_options(), which changes the cache epoch afterwards. */
	_Atomic uint32_t use, bin_buffers, trim_interval;
	_Atomic uint64_t bin_bytes, largest_bytes;

	/*
	 * Set if a buffer may be cached under this connection's slot without being in any bin. Only
	 * a sweep finds such a buffer, so bp_close() must not declare the connection empty.
	 */
	atomic_bool left_words;

	pthread_mutex_t mutex; /* for changes to the caches' reservations; see quota.h */
	_Atomic int n_reservations;
};
