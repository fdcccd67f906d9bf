/* Leak tracking, chosen by $BUFPOOL_LEAKS. A tracked connection never takes the fast paths. */
#pragma once

#include "client/core/pool.h"
#include "shm/share/ref.h"

/*
 * Starts leak tracking if $BUFPOOL_LEAKS is "sampled", "full" or "complete" (the same as "full").
 * Does nothing if it is unset, empty or "off". Any other value gives -EINVAL.
 */
int bp_tracker_start(bp_pool *pool);

void bp_tracker_note(bp_pool *pool, bp_word_id word_id, uint64_t handle, const void *site);

static inline void bp_track(bp_pool *pool, bp_word_id word_id, uint64_t handle, const void *site)
{
	if (bp_unlikely(pool->tracker))
		bp_tracker_note(pool, word_id, handle, site);
}
