#include "client/core/pools.h"

static bp_pool *pools;
static uint64_t last_id;

void bp_pools_add(bp_pool *pool)
{
	bp_fork_block();
	pool->fast_id = pool->id = ++last_id;
	pool->next = pools;
	pools = pool;
	bp_fork_unblock();
}

void bp_pools_remove(bp_pool *pool)
{
	bp_fork_block();
	for (bp_pool **link = &pools; *link; link = &(*link)->next) {
		if (*link == pool) {
			*link = pool->next;
			break;
		}
	}
	bp_fork_unblock();
}

bp_pool *bp_pools_first_locked(void)
{
	return pools;
}

bp_pool *bp_pools_find_locked(uint64_t id)
{
	bp_pool *pool = pools;

	while (pool && (pool->id != id || pool->inherited || !pool->region.base))
		pool = pool->next;
	return pool;
}
