/* Leak tracking, chosen by $BUFPOOL_LEAKS. A tracked connection never takes the fast paths. */
#pragma once

#include "client/core/pool.h"
#include "shm/share/ref.h"

/* -EINVAL unless $BUFPOOL_LEAKS is unset, empty, off, sampled, full or its synonym complete. */
int bp_tracker_start(bp_pool *pool);

void bp_tracker_note(bp_pool *pool, bp_word_id word_id, uint64_t handle, const void *site);

static inline void bp_track(bp_pool *pool, bp_word_id word_id, uint64_t handle, const void *site)
{
	if (bp_unlikely(pool->tracker))
		bp_tracker_note(pool, word_id, handle, site);
}
