/* Quota and leak tracking for a new reference to an existing buffer. */
#pragma once

#include "client/alloc/quota.h"
#include "client/core/tracker.h"

/* A buffer that the connection already holds is neither charged nor tracked again. */
static inline void bp_account(bp_pool *pool, const struct bp_effect *effect, uint64_t handle,
			      const void *site)
{
	if (effect->bytes > 0) {
		bp_pool_charge(pool, effect->bytes);
		bp_track(pool, effect->word_id, handle, site);
	}
}
