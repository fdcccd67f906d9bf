/* Quota and leak tracking for a new reference to an existing buffer. */
#pragma once

#include "client/alloc/quota.h"
#include "client/core/tracker.h"

/*
 * Charges a newly gained buffer to the quota, and tells the leak tracker. It does neither if the
 * connection already held the buffer, in which case `effect->bytes` is 0.
 */
static inline void bp_account(bp_pool *pool, const struct bp_effect *effect, uint64_t handle,
			      const void *site)
{
	if (effect->bytes > 0) {
		bp_pool_charge(pool, effect->bytes);
		bp_track(pool, effect->word_id, handle, site);
	}
}
