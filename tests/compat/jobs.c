/* What came with BP_CAP_JOBS, beside the clients of a release without it. */
#include "tests/compat/jobs.h"

#include <string.h>

#include "client/core/pool.h"
#include "shm/message/returned-index.h"
#include "shm/message/timer.h"

SERVICE_TEST(test_an_expired_job_reaches_an_old_worker)
{
	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER, .deadline_ms = 20);
	const pid_t old = await_stop(START_OLD_PEER(service, "work", "c", "2"));

	test_ok(put(pool, OPEN(pool, "c", BP_SENDER), 2, 0));

	const struct bp_msg job = take(worker);
	go_on(old);
	test_eventually(describe(pool, "c").info.n_expired == 1);

	/* A client of 0.1 gets returned jobs only while no endpoint receives from the channel. */
	if (!service_old_is("0.1")) {
		test_join(old);
		test_equal(test_stats(pool).live_buffers, 1);
	}
	test_equal(msg_number(&job), 2);
	test_equal(bp_job_ack(worker, job.job), -ETIME);
	bp_endpoint_close(worker);
	if (service_old_is("0.1"))
		test_join(old);
	conclude(service, pool);
}

SERVICE_TEST(test_a_delayed_job_reaches_an_old_worker_after_its_delay)
{
	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);
	const pid_t old = await_stop(START_OLD_PEER(service, "work", "c", "4"));
	const uint64_t start_ms = bp_exact_ms();

	put_all(pool, OPEN(pool, "c", BP_SENDER), 3, 4);
	delay_next(worker, HOUR_MS);
	delay_next(worker, 100);
	bp_endpoint_close(worker);
	test_join(go_on(old));
	test_true(bp_exact_ms() - start_ms >= 100);
	test_equal(describe(pool, "c").info.n_delayed, 1);
	test_ok(bp_channel_remove(pool, "c"));
	conclude(service, pool);
}

#define N_RETURNED 300U

static void take_returned_jobs(bp_pool *pool, bp_endpoint *worker, bool *seen, unsigned n)
{
	for (unsigned i = 0; i < n; i++) {
		struct bp_msg job;

		test_ok(bp_endpoint_recv(worker, &job, sizeof(job), 0));
		test_equal(job.deliveries, 2);

		const uint64_t number = finish(pool, worker, &job);
		test_true(number < N_RETURNED && !seen[number]);
		seen[number] = true;
	}
}

/* An old worker marks no job in the index, which new workers trust again once it has left. */
SERVICE_TEST(test_new_workers_find_all_that_an_old_one_has_returned)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *sender = OPEN(pool, "c", BP_SENDER, .capacity = N_RETURNED);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);

	for (unsigned n_while_attached = 0; n_while_attached <= N_RETURNED;
	     n_while_attached += N_RETURNED / 3) {
		bool seen[N_RETURNED] = { false };

		put_all(pool, sender, 0, N_RETURNED - 1);

		const pid_t old = await_stop(START_OLD_PEER(service, "return", "c", "300"));
		test_equal(depth_of(worker), N_RETURNED);
		take_returned_jobs(pool, worker, seen, n_while_attached);
		test_join(go_on(old));
		test_eventually(bp_returned_index_is_complete(&pool->region));
		test_check(service->daemon);
		test_equal(depth_of(worker), N_RETURNED - n_while_attached);
		take_returned_jobs(pool, worker, seen, N_RETURNED - n_while_attached);
		test_equal(recv_error(worker, 0), -EAGAIN);
	}
	conclude(service, pool);
}

SERVICE_TEST(test_an_old_receiver_passes_a_message_on_with_its_parts)
{
	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *sender = OPEN(pool, "c", BP_SENDER);
	bp_endpoint *receiver = OPEN(pool, "d", BP_RECEIVER);

	test_ok(parcel_put(pool, sender, BUF_AND_PARTS));

	const uint64_t n_live = test_stats(pool).live_buffers;
	const pid_t old = await_stop(START_OLD_PEER(service, "forward", "c", "d"));
	test_equal(parcel_put(pool, sender, ONLY_PARTS), -EOPNOTSUPP);
	test_equal(parcel_put(pool, sender, BUF_AND_PARTS), -EOPNOTSUPP);
	test_equal(test_stats(pool).live_buffers, n_live);
	test_join(go_on(old));
	test_ok(bp_pool_await_sweep(pool));
	test_equal(parcel_get(pool, receiver), BUF_AND_PARTS);

	/* The refusal ends with the old receiver. */
	test_ok(parcel_put(pool, sender, ONLY_PARTS));
	test_equal(parcel_get(pool, OPEN(pool, "c", BP_RECEIVER)), ONLY_PARTS);
	conclude(service, pool);
}

SERVICE_TEST(test_an_old_receiver_that_opens_later_passes_on_a_message_of_only_parts)
{
	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *receiver = OPEN(pool, "d", BP_RECEIVER);

	test_ok(parcel_put(pool, OPEN(pool, "c", BP_SENDER), ONLY_PARTS));
	test_join(go_on(await_stop(START_OLD_PEER(service, "forward", "c", "d"))));

	/* Its plain calls do not pass the header on, in which a parcel has its number. */
	struct bp_msg msg = take(receiver);
	msg.header_size = sizeof(uint64_t);
	memcpy(msg.header, &(uint64_t){ ONLY_PARTS }, msg.header_size);
	test_equal(parcel_number(pool, &msg), ONLY_PARTS);
	test_ok(bp_release(pool, msg.buf.handle));
	conclude(service, pool);
}

SERVICE_TEST(test_an_old_worker_or_subscriber_is_sent_no_parts)
{
	NEEDS_ENDPOINTS();
	service->decay = "20ms";

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *const ends[] = { OPEN(pool, "c", BP_SENDER), OPEN(pool, "t", BP_PUBLISHER) };
	const pid_t old[] = { await_stop(START_OLD_PEER(service, "work", "c", "6")),
			      await_stop(START_OLD_PEER(service, "subscribe", "t", "6")) };

	test_ok(parcel_put(pool, OPEN(pool, "d", BP_SENDER), BUF_AND_PARTS));

	const struct bp_msg received = take(OPEN(pool, "d", BP_RECEIVER));
	for (unsigned i = 0; i < 2; i++) {
		test_equal(parcel_put(pool, ends[i], ONLY_PARTS), -EOPNOTSUPP);
		test_equal(parcel_put(pool, ends[i], BUF_AND_PARTS), -EOPNOTSUPP);
		test_equal(bp_endpoint_send(ends[i], &received, sizeof(received), 0), -EOPNOTSUPP);
		test_ok(put(pool, ends[i], 6, 0));
		test_join(go_on(old[i]));
	}
	test_ok(bp_release(pool, received.buf.handle));
	conclude(service, pool);
}

/* Returns the old receiver, which has released its message and stays attached. */
static pid_t have_old_receiver_release(struct service *service, bp_pool *pool, size_t part_size)
{
	struct bp_msg msg = make_msg(pool, 2);
	struct bp_buf part;

	test_ok(bp_alloc(pool, part_size, &part));
	msg.parts = &part;
	msg.n_parts = 1;
	test_ok(bp_endpoint_send(OPEN(pool, "c", BP_SENDER), &msg, sizeof(msg), 0));

	const pid_t old = await_stop(START_OLD_PEER(service, "hold", "c", "2"));
	await_stop(go_on(old));
	test_equal(test_stats(pool).live_buffers, 2);
	return await_stop(go_on(old));
}

SERVICE_TEST(test_the_daemon_frees_the_parts_that_an_old_receiver_leaves)
{
	service->decay = "20ms";

	bp_pool *pool = start(service, SERVICE_NEW);
	const pid_t old = have_old_receiver_release(service, pool, 100);

	test_await_live(pool, 0);
	test_join(go_on(old));
	conclude(service, pool);
}

SERVICE_TEST(test_a_full_pool_frees_the_parts_that_an_old_receiver_leaves)
{
	const size_t most_of_pool = 5 * BP_MIB;
	struct bp_buf buf;

	service->decay = "3600s";

	bp_pool *pool = start(service, SERVICE_NEW);
	const pid_t old = have_old_receiver_release(service, pool, most_of_pool);

	test_ok(bp_alloc(pool, most_of_pool, &buf));
	test_ok(bp_release(pool, buf.handle));
	test_join(go_on(old));
	conclude(service, pool);
}

SERVICE_TEST(test_an_old_caller_gets_no_error_reply)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *server =
		OPEN(pool, "c", BP_WORKER, .max_deliveries = 1, .dead_letter = "dead");
	const pid_t old = START_OLD_PEER(service, "call", "c", "2");
	const struct bp_msg request = take(server);
	struct bp_msg reply = { .request = request.request, .error = EIO };
	struct parcel parcel;

	test_equal(bp_reply(server, &reply, sizeof(reply)), -EOPNOTSUPP);
	parcel_make(&parcel, pool, ONLY_PARTS);
	parcel.msg.request = request.request;
	test_equal(bp_reply(server, &parcel.msg, sizeof(parcel.msg)), -EOPNOTSUPP);
	parcel_release(&parcel, pool);

	/* Nor is it told that its request is a dead letter, or has been purged. */
	test_ok(bp_job_return(server, request.job));
	test_equal(describe(pool, "dead").info.depth, 1);
	test_ok(bp_channel_purge(pool, "dead", NULL));
	test_ok(bp_request_check(pool, request.request, NULL));

	reply = make_msg(pool, 4);
	reply.request = request.request;
	test_ok(bp_reply(server, &reply, sizeof(reply)));
	test_join(old);
	conclude(service, pool);
}

SERVICE_TEST(test_an_old_worker_tells_no_caller_of_a_dead_letter)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint *caller =
		OPEN(pool, "c", BP_CALLER, .max_deliveries = 1, .dead_letter = "dead");
	const struct bp_msg request = make_msg(pool, 2);

	test_ok(bp_request_send(caller, &request, sizeof(request), &(uint64_t){ 0 }, 0));
	test_join(go_on(await_stop(START_OLD_PEER(service, "return", "c", "1"))));
	test_equal(recv_error(caller, 0), -EAGAIN);
	test_ok(bp_channel_purge(pool, "dead", NULL));
	test_equal(recv_error(caller, 0), -EREMOTEIO);
	conclude(service, pool);
}

static void assert_next(bp_pool *pool, bp_endpoint *subscriber, uint64_t sequence)
{
	const struct bp_msg msg = take(subscriber);

	test_true(msg.sequence == sequence && msg.n_missed == 0);
	test_equal(finish(pool, subscriber, &msg), 2 * sequence);
}

SERVICE_TEST(test_an_old_publisher_waits_for_a_durable_subscription)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	bp_endpoint_close(subscribe(pool));

	const pid_t old = START_OLD_PEER(service, "publish", "t", "12");
	for (uint64_t sequence = 1; sequence <= 12;) {
		test_eventually(describe(pool, "t").info.n_sent == BP_MIN(sequence + 3, 12U));

		bp_endpoint *subscriber = subscribe(pool);
		for (unsigned i = 0; i < 3; i++)
			assert_next(pool, subscriber, sequence++);
		bp_endpoint_close(subscriber);
	}
	test_join(old);
	conclude(service, pool);
}

/* It does not know `away_ms`. */
SERVICE_TEST(test_an_old_publisher_goes_on_when_the_subscription_is_removed)
{
	NEEDS_ENDPOINTS();

	bp_pool *pool = start(service, SERVICE_NEW);
	test_ok(TRY_OPEN(pool, "t", BP_SUBSCRIBER, .capacity = 4, .durable = "d", .away_ms = 1));

	const pid_t old = START_OLD_PEER(service, "publish", "t", "12");
	test_eventually(describe(pool, "t").info.n_sent == 4 && test_sleeps_on_region(old));
	test_ok(bp_subscription_remove(pool, "t", "d"));
	test_join(old);
	test_ok(bp_topic_remove(pool, "t"));
	conclude(service, pool);
}

SERVICE_TEST(test_an_old_client_removes_channels_and_topics_with_all_that_they_hold)
{
	NEEDS_ENDPOINTS();
	service->decay = "20ms";
	leave_messages(start(service, SERVICE_NEW), 200);
	test_ok(RUN_OLD_TOOL(service, "rm", "--channels", "c", "d"));
	test_ok(RUN_OLD_TOOL(service, "rm", "--topics", "t"));

	bp_pool *pool = test_connect(service->daemon);
	test_await_live(pool, 0);
	test_equal(count_destinations(pool), 0);
	test_equal(recv_error(subscribe(pool), 0), -EAGAIN);
	conclude(service, pool);
}
