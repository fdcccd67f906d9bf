/* What the thread caches of one connection share. It starts as zeros. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct bp_caching {
	/*
	 * The settings from bp_set_cache_options(). After storing them, that call changes the cache
	 * epoch, which makes every thread read them again.
	 */
	_Atomic uint32_t use, bin_buffers, trim_interval;
	_Atomic uint64_t bin_bytes, largest_bytes;

	/*
	 * Set if this connection may have a cached buffer that is in none of its bins. Emptying the
	 * bins cannot free such a buffer; the daemon's sweep can. So if this is set, bp_close()
	 * does not tell the daemon to skip the sweep.
	 */
	atomic_bool left_words;

	/* Guards the threads' reservations of quota; see client/alloc/quota.h. */
	pthread_mutex_t mutex;
	_Atomic int n_reservations;
};
