/*
 * Finding out, without waiting, that an endpoint has been left alone in a replaced pool.
 *
 * When a daemon starts with a new region, the old clients keep the old one. A call that waits there
 * soon asks for the daemon, and fails. A publisher without a lossless subscriber never waits, and
 * would go on succeeding although nobody can subscribe any more. So it asks too, once a second.
 */
#include "client/endpoint/endpoint.h"
#include "client/uplink/uplink.h"
#include "shm/region/capabilities.h"

static bool is_of_the_living(struct bp_region *region, uint32_t token)
{
	return token == region->token || (token && region->is_alive(region, token));
}

/* A region without a daemon is not swept, so its dead still count as members and openers. */
static bool has_living_peer(const bp_endpoint *endpoint)
{
	const struct bp_destination *destination = &endpoint->member.destination;
	struct bp_region *region = destination->queue.region;

	bp_members_foreach(peer, destination, !bp_role_side(endpoint->member.role))
		if (is_of_the_living(region,
				     atomic_load(&destination->tables->endpoints[peer].token)))
			return true;

	/* A plain channel object has no role, and so may be on either side. */
	bp_bits_foreach(slot, destination->queue.entry->openers, BP_CLIENT_SLOTS)
		if (slot != BP_DAEMON_SLOT &&
		    is_of_the_living(region, atomic_load(&region->clients[slot].token)))
			return true;
	return false;
}

static bool is_stranded(bp_endpoint *endpoint, uint64_t now_ms)
{
	bp_pool *pool = endpoint->pool;

	/* One system call serves all the endpoints of a connection. */
	if (now_ms - bp_load_relaxed(&pool->served_ms) < BP_STRANDED_INTERVAL_MS)
		return false;

	const bool has_daemon = bp_pool_has_daemon(pool);
	if (has_daemon && bp_extension_is_served(&pool->region)) {
		bp_store_relaxed(&pool->served_ms, now_ms);
		return false;
	}
	return !has_living_peer(endpoint) &&
	       (has_daemon || bp_uplink_probe(pool->link, BP_UPLINK_GLANCE) == -EREMCHG);
}

/* A stranded endpoint looks again at every call: another of the old clients may open its name. */
bool bp_endpoint_check_stranded(bp_endpoint *endpoint, uint64_t now_ms)
{
	if (is_stranded(endpoint, now_ms))
		return true;
	bp_store_relaxed(&endpoint->checked_ms, now_ms);
	return false;
}
