/*
 * Endpoints beside the clients, the audit and the daemon of release 0.1, which has none.
 * $BUFPOOL_TEST_OLD_PEER is old/channel-peer.c.
 */
#include <signal.h>

#include "tests/compat/service.h"
#include "tests/harness/numbers.h"

static bp_pool *start(struct service *service, enum service_daemon which)
{
	test_true(service_start(service, which));
	return test_connect(service->daemon);
}

SERVICE_TEST(test_old_peers_share_a_channel_with_workers)
{
	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *sender = OPEN(pool, "c", BP_SENDER, .capacity = 2);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);

	/* The old sender has to wait for room, and the worker for it. */
	const pid_t old_sender = START_OLD_PEER(service, "send", "c", "2", "4", "6");
	for (unsigned i = 0; i < 3; i++)
		take(worker);
	test_join(old_sender);
	test_ok(put(pool, sender, 1, 0));
	test_ok(put(pool, sender, 3, 0));
	test_ok(bp_job_return(worker, take(worker).job));
	test_ok(put(pool, sender, 5, 0));
	put_all(pool, OPEN(pool, "t", BP_PUBLISHER, .history = 2), 1, 2);
	service_check_with_old(service);

	/* With no worker left, an old receiver gets the returned jobs too, past a full ring. */
	bp_endpoint_close(worker);
	test_join(START_OLD_PEER(service, "recv", "c", "1", "2", "3", "4", "5", "6"));
	test_await_live(pool, 2);
	test_check(service->daemon);
	bp_close(pool);
}

static int count_if_delivered_once(void *n, const struct bp_msg *msg)
{
	*(unsigned *)n += msg->deliveries == 1;
	return 0;
}

SERVICE_TEST(test_a_job_keeps_its_count_and_header_through_the_ring)
{
	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *sender = OPEN(pool, "c", BP_SENDER, .capacity = 2);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);

	/* An old sender that is stuck keeps the channel open while no worker has. */
	put_all(pool, sender, 1, 2);
	for (unsigned i = 0; i < 2; i++)
		take(worker);
	const pid_t old = START_OLD_PEER(service, "send", "c", "4", "4", "4", "4", "4");
	test_eventually(depth_of(sender) == 2);
	test_ok(kill(old, SIGSTOP));
	test_true(test_await_stop(old));
	for (unsigned i = 0; i < 2; i++)
		test_equal(get(pool, worker), 4);
	bp_endpoint_close(worker);
	test_eventually(describe(pool, "c").info.n_sent == 6);
	unsigned n_peeked = 0;
	test_ok(bp_channel_peek(pool, "c", count_if_delivered_once, &n_peeked));
	test_equal(n_peeked, 2);

	worker = OPEN(pool, "c", BP_WORKER);
	for (unsigned i = 0; i < 2; i++) {
		const struct bp_msg job = take(worker);

		test_equal(job.deliveries, 2);
		test_true(finish(pool, worker, &job) <= 2);
	}
	test_kill(old);
	test_await_live(pool, 0);
	bp_close(pool);
}

SERVICE_TEST(test_a_downgrade_keeps_the_ring_and_leaks_nothing)
{
	service_use_backing_file(service);

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER, .max_bytes = 1000);
	put_all(pool, OPEN(pool, "c", BP_SENDER), 1, 4);
	put_all(pool, OPEN(pool, "t", BP_PUBLISHER, .history = 2), 1, 2);
	take(worker);
	bp_close(pool);
	service_kill(service);

	/* The returned job and the topic go. Listing works, and opening says why it does not. */
	pool = start(service, SERVICE_OLD);
	test_await_live(pool, 3);
	test_equal(TRY_OPEN(pool, "c", BP_WORKER), -EOPNOTSUPP);
	test_true(count_destinations(pool) == 1 && describe(pool, "c").info.depth == 3);
	test_join(START_OLD_PEER(service, "recv", "c", "2"));
	service_check_with_old(service);
	bp_close(pool);
	service_kill(service);

	/*
	 * Message 3 has lost its header, and does not get that of one which now has its envelope.
	 */
	pool = start(service, SERVICE_NEW);
	test_true(count_destinations(pool) == 1);
	test_equal(describe(pool, "c").info.max_bytes, BP_NO_BYTE_LIMIT);
	put_all(pool, OPEN(pool, "t", BP_SENDER), 1, 200);
	worker = OPEN(pool, "c", BP_WORKER);
	test_equal(take(worker).header_size, 0);
	test_equal(get(pool, worker), 4);
	test_equal(recv_error(worker, 0), -EAGAIN);
	test_check(service->daemon);
	bp_close(pool);
}
