/*
 * Connections that are made for the child of a fork.
 *
 * Such a connection has a slot and a lease of its own, but at first no mapping: it borrows that of
 * another connection to the same region, its lender. So it gives the same addresses as the lender.
 *
 *   1. before the fork   the parent uses it as any connection
 *   2. in the child      the lender's mapping is gone; the region is mapped at the same addresses,
 *                        through this connection's lease
 *   3. in the parent     its descriptors are closed, which leaves the lease to the child alone
 *
 * The lease has a descriptor in some process all along, so no sweep can come between the steps.
 */
#include "client/connect/child.h"

#include "client/uplink/uplink.h"

int bp_child_attach(bp_pool *pool)
{
	const struct bp_region *lent = &pool->lender->region;
	uint32_t token;
	const int r = bp_uplink_attach_unmapped(pool->link, lent, &token);

	if (r < 0)
		return r;
	pool->region = *lent;
	bp_region_assume(&pool->region, token);
	pool->parent_pid = getpid();
	return 0;
}

bool bp_child_is_due(const bp_pool *pool)
{
	return pool->lender && !pool->inherited && pthread_equal(pool->forker, pthread_self());
}

int bp_child_take_over(bp_pool *pool)
{
	const int r = bp_uplink_map_again(pool->link, &pool->region);

	if (r < 0)
		return r;
	pool->lender = NULL;

	/* The daemon saw the parent connect. In another PID namespace our number would mislead. */
	struct bp_client *client = &pool->region.clients[bp_token_slot(pool->region.token)];
	if (client->pid == pool->parent_pid)
		client->pid = getpid();
	return 0;
}
