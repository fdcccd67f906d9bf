/* What came with BP_CAP_JOBS, under the daemon of a release without it, as after a downgrade. */
#include "tests/compat/jobs.h"

static void switch_to(struct service *service, enum service_daemon which)
{
	service_kill(service);
	test_true(service_start(service, which));
}

static void assert_new_calls_are_refused(bp_pool *pool)
{
	const bp_handle handle = make_msg(pool, 2).buf.handle;

	test_equal(bp_name_put(pool, "n", handle, BP_NAME_OWNED), -EOPNOTSUPP);
	test_ok(bp_release(pool, handle));
	test_equal(TRY_OPEN(pool, "c", BP_WORKER, .deadline_ms = 1), -EOPNOTSUPP);
	test_equal(TRY_OPEN(pool, "t", BP_SUBSCRIBER, .durable = "d"), -EOPNOTSUPP);
	test_equal(bp_subscription_remove(pool, "t", "d"), -ENOENT);
	test_equal(bp_request_check(pool, 1, (char[BP_REASON_MAX + 1]){ 0 }), -ESTALE);
	if (service_old_is("0.1"))
		return;

	bp_endpoint *caller = OPEN(pool, "c", BP_CALLER), *server = OPEN(pool, "c", BP_WORKER);
	bp_endpoint *sender = OPEN(pool, "c", BP_SENDER);
	struct bp_msg msg = make_msg(pool, 2);

	test_equal(parcel_put(pool, sender, BUF_AND_PARTS), -EOPNOTSUPP);
	test_equal(parcel_put(pool, sender, ONLY_PARTS), -EOPNOTSUPP);
	test_ok(bp_request_send(caller, &msg, sizeof(msg), &(uint64_t){ 0 }, 0));
	msg = take(server);

	const struct bp_msg error = { .request = msg.request, .error = EIO };
	test_equal(bp_reply(server, &error, sizeof(error)), -EOPNOTSUPP);
	test_equal(retry(server, msg.job, (struct bp_retry_options){ .delay_ms = 1 }), -EOPNOTSUPP);
	test_equal(retry(server, msg.job, (struct bp_retry_options){ .flags = BP_RETRY_UNTRIED }),
		   -EOPNOTSUPP);

	/* The worker still has the job, and a reason alone needs nothing of the daemon. */
	test_ok(retry(server, msg.job, (struct bp_retry_options){ .reason = "no" }));
	test_equal(get(pool, server), 2);
	bp_endpoint_close(caller);
	bp_endpoint_close(server);
	bp_endpoint_close(sender);
}

static void assert_the_other_calls_work(bp_pool *pool)
{
	struct bp_msg msgs[3] = { make_msg(pool, 2), make_msg(pool, 4), { .header_size = 1 } };
	uint64_t n_purged = 0;
	bp_channel *channel;
	struct bp_buf buf;
	size_t n = 0;

	test_equal(bp_name_wait(pool, "n", &buf, 1), -ETIMEDOUT);
	test_ok(bp_channel_open(pool, "plain", 2, &channel));
	test_ok(bp_send(channel, msgs[0].buf.handle, 0));
	test_ok(bp_channel_purge(pool, "plain", &n_purged));
	test_equal(n_purged, 1);
	bp_channel_close(channel);
	if (service_old_is("0.1")) {
		test_ok(bp_release(pool, msgs[1].buf.handle));
		return;
	}

	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);
	test_ok(bp_endpoint_send_batch(OPEN(pool, "c", BP_SENDER), msgs + 1, sizeof(*msgs), 2, &n,
				       0));
	test_ok(bp_endpoint_select(&worker, 1, &n, 0));
	test_ok(bp_endpoint_recv_batch(worker, msgs, sizeof(*msgs), 3, &n, 0, 0));
	test_true(n == 2 && msg_number(&msgs[0]) == 4 && msgs[1].buf.size == 0);
	test_ok(bp_job_ack_batch(worker, (uint64_t[]){ msgs[0].job, msgs[1].job }, 2));
}

SERVICE_TEST(test_an_old_daemon_refuses_only_what_needs_it)
{
	bp_pool *pool = start(service, SERVICE_OLD);

	assert_new_calls_are_refused(pool);
	assert_the_other_calls_work(pool);
	service_check_with_old(service);
	conclude(service, pool);
}

SERVICE_TEST(test_a_downgrade_refuses_the_same_to_a_running_client)
{
	service_use_backing_file(service);

	bp_pool *pool = start(service, SERVICE_NEW);
	switch_to(service, SERVICE_OLD);
	assert_new_calls_are_refused(pool);
	assert_the_other_calls_work(pool);
	conclude(service, pool);
}

SERVICE_TEST(test_a_downgrade_ends_the_delay_of_a_job)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER), *sender = OPEN(pool, "c", BP_SENDER);

	for (unsigned i = 0; i < 2; i++) {
		test_ok(put(pool, sender, 2, 0));
		delay_next(worker, HOUR_MS);
	}
	switch_to(service, SERVICE_OLD);
	test_join(go_on(await_stop(START_OLD_PEER(service, "work", "c", "2"))));
	test_equal(get(pool, worker), 2);
	switch_to(service, SERVICE_NEW);
	test_equal(depth_of(worker), 0);
	conclude(service, pool);
}

static void go_down_and_up(struct service *service)
{
	NEEDS_ENDPOINTS();
	leave_messages(start(service, SERVICE_NEW), 300);
	switch_to(service, SERVICE_OLD);

	/* The old daemon sweeps, which goes through every reference. */
	test_kill(await_stop(START_OLD_PEER(service, "work", "other", "2")));

	bp_pool *pool = test_connect(service->daemon);
	assert_live(pool, 3 * (uint64_t)PARCEL_BUFFERS);
	bp_close(pool);
	switch_to(service, SERVICE_NEW);

	pool = test_connect(service->daemon);
	test_check(service->daemon);
	test_equal(parcel_get(pool, OPEN(pool, "c", BP_WORKER)), BUF_AND_PARTS + 1);
	test_equal(parcel_get(pool, OPEN(pool, "d", BP_RECEIVER)), ONLY_PARTS);

	bp_endpoint *subscriber = subscribe(pool);
	test_equal(parcel_get(pool, subscriber), BUF_AND_PARTS);
	bp_endpoint_close(subscriber);
	conclude(service, pool);
}

SERVICE_TEST(test_delays_parts_and_subscriptions_outlast_a_downgrade_of_a_memfd)
{
	go_down_and_up(service);
}

SERVICE_TEST(test_delays_parts_and_subscriptions_outlast_a_downgrade_of_a_file)
{
	service_use_backing_file(service);
	go_down_and_up(service);
}

/* That release keeps only the ring, as messages.c shows for headers and returned jobs. */
SERVICE_TEST(test_a_downgrade_to_the_first_release_leaks_no_part_or_timer)
{
	if (!service_old_is("0.1"))
		test_skip("only release 0.1 drops what is not in a ring");
	service_use_backing_file(service);
	leave_messages(start(service, SERVICE_NEW), HOUR_MS);
	switch_to(service, SERVICE_OLD);

	bp_pool *pool = test_connect(service->daemon);
	test_await_live(pool, 1);
	bp_close(pool);
	switch_to(service, SERVICE_NEW);

	pool = test_connect(service->daemon);
	test_check(service->daemon);

	const struct bp_msg msg = take(OPEN(pool, "d", BP_RECEIVER));
	test_equal(msg.n_parts, 0);
	test_ok(bp_release(pool, msg.buf.handle));
	test_equal(describe(pool, "c").info.depth, 0);
	conclude(service, pool);
}

static int own_and_subscribe(void *argument)
{
	const struct service *service = argument;
	bp_pool *pool = test_connect(service->daemon);

	test_ok(bp_name_put(pool, "n", make_msg(pool, 2).buf.handle, BP_NAME_OWNED));
	subscribe(pool);
	return raise(SIGSTOP);
}

SERVICE_TEST(test_an_old_daemon_sweeps_a_subscription_and_leaves_an_owned_name)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	const pid_t owner = await_stop(test_fork(own_and_subscribe, service));

	switch_to(service, SERVICE_OLD);
	test_kill(owner);
	assert_live(pool, 1);
	switch_to(service, SERVICE_NEW);
	test_await_live(pool, 0);
	test_equal(bp_name_remove(pool, "n"), -ENOENT);
	test_equal(bp_subscription_remove(pool, "t", "d"), -ENOENT);
	conclude(service, pool);
}

SERVICE_TEST(test_deadlines_pause_under_an_old_daemon)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER, .deadline_ms = HOUR_MS);
	bp_endpoint *other = OPEN(pool, "c", BP_WORKER);

	put_all(pool, OPEN(pool, "c", BP_SENDER), 1, 3);

	const struct bp_msg jobs[] = { take(worker), take(worker), take(worker) };
	test_ok(bp_job_extend(worker, jobs[0].job, 1));
	test_equal(get(pool, other), 1);
	switch_to(service, SERVICE_OLD);

	/* The first job was taken away already. The others are overdue, but nobody takes them. */
	test_ok(bp_job_extend(worker, jobs[1].job, 1));
	test_ok(bp_job_extend(worker, jobs[2].job, 1));
	test_equal(recv_error(other, 50), -ETIMEDOUT);
	test_equal(msg_number(&jobs[0]), 1);
	test_equal(bp_job_ack(worker, jobs[0].job), -ETIME);
	test_equal(finish(pool, worker, &jobs[1]), 2);

	switch_to(service, SERVICE_NEW);
	test_equal(get(pool, other), 3);
	test_equal(bp_job_ack(worker, jobs[2].job), -ETIME);
	conclude(service, pool);
}
