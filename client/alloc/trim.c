/* Giving cached and unused memory back on request. */
#include <sys/mman.h>

#include "client/alloc/refill.h"
#include "client/uplink/uplink.h"
#include "shm/alloc/reclaim.h"

/* The daemon cannot free a stray page of the tables while we map it; see shm/manage/stray.h. */
static void unmap_table_pages(const struct bp_region *region)
{
	madvise(region->names, (size_t)(region->data - (uint8_t *)region->names), MADV_DONTNEED);
	madvise(region->extension.base, region->extension.bytes, MADV_DONTNEED);
}

int bp_trim(bp_pool *pool)
{
	const int r = bp_pool_check(pool);

	if (r < 0)
		return r;
	bp_reclaim(&pool->region, BP_WAIT_BRIEF);
	if (pool->link) {
		unmap_table_pages(&pool->region);
		return bp_uplink_trim(pool->link);
	}
	bp_refill_decommit(pool, 0);
	return 0;
}
