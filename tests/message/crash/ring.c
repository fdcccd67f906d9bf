#include "tests/message/crash/ring.h"

#include "client/process/fork-lock.h"
#include "proto/wire.h"
#include "shm/message/tables.h"

void ring_init(struct ring *ring)
{
	*ring = (struct ring){ 0 };
	test_ok(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ring->keeper));
}

void ring_fini(struct ring *ring)
{
	close(ring->keeper[0]);
	close(ring->keeper[1]);
}

void ring_open(struct ring *ring, bp_pool *pool)
{
	const Bp__Wire__Request request = BP__WIRE__REQUEST__INIT;
	struct bp_wire_fds fds = { .n = 1 };

	bp_fork_block();
	fds.fd[0] = bp_inflight_list_open(&ring->list, pool);
	test_true(fds.fd[0] >= 0);
	test_ok(bp_wire_send(ring->keeper[1], &request.base, &fds));
	bp_wire_fds_close(&fds);
	bp_fork_unblock();
}

bool ring_read_into_job(struct ring *ring, struct driver *driver)
{
	driver_send(driver, true, false);
	if (!driver_take(driver))
		return false;

	const bp_handle handle = driver->hand[driver->n_jobs - 1].buf.handle;
	test_ok(bp_retain(driver->pool, handle, NULL));
	bp_inflight_list_add(&ring->list, &ring->listed, handle, true);
	return true;
}

static bool others_have_endpoints(const struct bp_region *region)
{
	const struct bp_message_tables *tables = bp_message_tables(region);

	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++) {
		const uint32_t token = tables->endpoints[i].token;

		if (token && token != region->token && token != BP_TOKEN_AWAY &&
		    !bp_endpoint_is_orphan(&tables->endpoints[i]))
			return true;
	}
	return false;
}

void ring_await_early_sweep(bp_pool *pool)
{
	fixture_await_clients(pool, 2);
	test_eventually(!others_have_endpoints(&pool->region));
	test_ok(bp_pool_await_sweep(pool));
}

/* A receive that has no room for descriptors closes them. */
void ring_end(const struct ring *ring)
{
	while (recv(ring->keeper[0], &(char){ 0 }, 1, MSG_DONTWAIT) >= 0)
		;
}
