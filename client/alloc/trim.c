/* Giving cached and unused memory back on request. */
#include "client/alloc/refill.h"
#include "client/uplink/uplink.h"
#include "shm/alloc/reclaim.h"

int bp_trim(bp_pool *pool)
{
	const int r = bp_pool_check(pool);

	if (r < 0)
		return r;
	bp_reclaim(&pool->region, BP_WAIT_BRIEF);
	if (pool->link)
		return bp_uplink_trim(pool->link);
	bp_refill_decommit(pool, 0);
	return 0;
}
