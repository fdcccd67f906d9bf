#include "client/core/emptiness.h"

static _Atomic uint32_t *flags_of(const bp_pool *pool)
{
	return &pool->region.clients[bp_token_slot(pool->region.token)].flags;
}

void bp_emptiness_declare(bp_pool *pool)
{
	atomic_fetch_or(flags_of(pool), BP_CLIENT_EMPTY);
	pool->declared_empty = true;
}

int bp_pool_check_slowly(const bp_pool *pool)
{
	if (pool->inherited)
		return -ECHILD;

	/* The shared flag first: another thread may take a word once `declared_empty` is false. */
	atomic_fetch_and(flags_of(pool), ~BP_CLIENT_EMPTY);
	((bp_pool *)pool)->declared_empty = false;
	return 0;
}
