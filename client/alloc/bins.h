/* How much each bin of a cache may hold, and giving back what is beyond that or goes unused. */
#pragma once

#include "client/alloc/cache.h"

/* Sizes the bins anew if the settings have changed. Without memory for it: false, and no change. */
bool bp_bins_follow_settings(bp_pool *pool, struct bp_cache *cache);

/* Makes room for one buffer; false if its class is not cached. */
bool bp_bins_make_room(bp_pool *pool, struct bp_cache *cache, unsigned size_class);

/* Halves the bins that went unused since the last time. */
void bp_bins_trim(bp_pool *pool, struct bp_cache *cache);

void bp_bins_flush_all(bp_pool *pool, struct bp_cache *cache);
