/* Leak tracking, chosen by $BUFPOOL_LEAKS. A tracked connection never takes the fast paths. */
#pragma once

#include "client/alloc/quota.h"
#include "shm/share/ref.h"

/* -EINVAL if the variable is none of off, sampled and full. */
int bp_tracker_start(bp_pool *pool);

void bp_tracker_note(bp_pool *pool, bp_word_id word_id, uint64_t handle, const void *site);

static inline void bp_track(bp_pool *pool, bp_word_id word_id, uint64_t handle, const void *site)
{
	if (bp_unlikely(pool->tracker))
		bp_tracker_note(pool, word_id, handle, site);
}

/* After gaining a reference. One more in the same word is neither charged nor noted again. */
static inline void bp_account(bp_pool *pool, const struct bp_effect *effect, uint64_t handle,
			      const void *site)
{
	if (effect->bytes > 0) {
		bp_pool_charge(pool, effect->bytes);
		bp_track(pool, effect->word_id, handle, site);
	}
}
