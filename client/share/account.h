/* What a connection notes of a reference that it gains to a buffer that exists already. */
#pragma once

#include "client/alloc/quota.h"
#include "client/core/tracker.h"

/* One more reference in the same word is neither charged nor noted again. */
static inline void bp_account(bp_pool *pool, const struct bp_effect *effect, uint64_t handle,
			      const void *site)
{
	if (effect->bytes > 0) {
		bp_pool_charge(pool, effect->bytes);
		bp_track(pool, effect->word_id, handle, site);
	}
}
