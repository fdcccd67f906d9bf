/* What the thread caches of one connection share. It starts as zeros. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct bp_caching {
	/*
	 * The settings of bp_set_cache_options(). It changes the cache epoch after storing them,
	 * which makes every thread read them again.
	 */
	_Atomic uint32_t use, bin_buffers, trim_interval;
	_Atomic uint64_t bin_bytes, largest_bytes;

	/*
	 * Set if a buffer may be cached under this connection's slot without being in any bin.
	 * Emptying the bins does not free such a buffer, so bp_close() must not tell the daemon to
	 * skip the sweep of this connection.
	 */
	atomic_bool left_words;

	/* Guards the threads' reservations of quota; see client/alloc/quota.h. */
	pthread_mutex_t mutex;
	_Atomic int n_reservations;
};
