/* Sizing the bins of a thread cache, and giving surplus or idle buffers back to their arenas. */
#pragma once

#include "client/alloc/cache.h"

/* Resizes the bins if the settings have changed. False, with no change, if malloc() fails. */
bool bp_bins_follow_settings(bp_pool *pool, struct bp_cache *cache);

/* Makes room for one more buffer in this class's bin. False if the class is not cached. */
bool bp_bins_make_room(bp_pool *pool, struct bp_cache *cache, unsigned size_class);

/* Gives back half of each bin that has not been used since the last trim. */
void bp_bins_trim(bp_pool *pool, struct bp_cache *cache);

void bp_bins_flush_all(bp_pool *pool, struct bp_cache *cache);
