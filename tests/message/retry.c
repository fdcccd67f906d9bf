/* Returning jobs with options. */
#include <string.h>

#include "tests/message/support.h"

POOL_TEST(test_a_delayed_job_waits_while_others_pass)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	bp_channel *plain = open_channel(f->pool, "c", 1);

	put_all(f->pool, sender, 1, 3);
	test_ok(RETRY(worker, take(worker).job, .delay_ms = FAR_MS));
	test_equal(get(f->pool, worker), 2);

	const uint64_t start_ns = bp_now_ns();
	test_ok(RETRY(worker, take(worker).job, .delay_ms = 30));

	const struct bp_msg msg = take(worker);
	test_true(ms_since(start_ns) >= 30);
	test_equal(msg.deliveries, 2);
	test_equal(finish(f->pool, worker, &msg), 3);

	test_equal(recv_error(worker, 0), -EAGAIN);
	test_equal(bp_recv(plain, &(struct bp_buf){ 0 }, 0), -EAGAIN);
	test_equal(depth_of(worker), 1);
	test_equal(describe(f->pool, "c").info.n_delayed, 1);
	test_equal(describe(f->pool, "c").info.n_jobs, 0);

	test_ok(bp_channel_remove(f->pool, "c"));
	assert_nothing_left(f->pool);
}

static void delay_one(bp_pool *pool)
{
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);

	test_ok(RETRY(worker, take(worker).job, .delay_ms = FAR_MS));
}

POOL_TEST(test_a_delay_outlives_its_worker_and_holds_back_a_hang_up)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER, .flags = BP_OPEN_HANGUP);
	struct helper waiter;

	test_ok(put(f->pool, sender, 1, 0));
	bp_endpoint_close(sender);
	test_kill(start_peer(f, delay_one));
	assert_live(f->pool, 1);
	test_equal(recv_error(worker, 0), -EAGAIN);
	test_equal(recv_error(receiver, 0), -EAGAIN);

	helper_start(&waiter, await_message, worker);
	test_ok(bp_channel_purge(f->pool, "c", NULL));
	test_equal(helper_join(&waiter), -ESHUTDOWN);
}

POOL_TEST(test_hundreds_of_delayed_jobs_each_come_back_once)
{
	enum {
		N = 400
	};
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .capacity = N);
	uint64_t jobs[N], delayed_ns[N];

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 0, N - 1);
	for (unsigned i = 0; i < N; i++)
		jobs[i] = take(worker).job;
	for (unsigned i = 0; i < N; i++) {
		delayed_ns[i] = bp_now_ns();
		test_ok(RETRY(worker, jobs[i], .delay_ms = 1 + i % 40));
	}
	for (unsigned i = 0; i < N; i++) {
		const uint64_t number = get(f->pool, worker);

		test_true(number < N && delayed_ns[number]);
		test_true(ms_since(delayed_ns[number]) >= 1 + number % 40);
		delayed_ns[number] = 0;
	}
	test_equal(depth_of(worker), 0);
	assert_nothing_left(f->pool);
}

POOL_TEST(test_an_untried_job_costs_no_delivery)
{
	bp_endpoint *sender =
		OPEN(f->pool, "c", BP_SENDER, .max_deliveries = 2, .dead_letter = "dead");
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);

	for (uint64_t number = 1; number <= 2; number++) {
		test_ok(put(f->pool, sender, number, 0));
		for (unsigned i = 0; i < 8; i++) {
			const struct bp_msg msg = take(worker);

			test_equal(msg_number(&msg), number);
			test_equal(msg.deliveries, 1 + i / 4);
			test_ok(RETRY(worker, msg.job, .flags = i % 4 < 3 ? BP_RETRY_UNTRIED : 0,
				      .delay_ms = i % 2));
			test_equal(bp_job_ack(worker, msg.job), -ESTALE);
		}
		test_equal(describe(f->pool, "c").info.n_dropped, number);
	}
	test_equal(describe(f->pool, "dead").info.depth, 2);
}

POOL_TEST(test_a_request_is_retried_only_while_its_caller_waits)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	const uint64_t id = ask(f->pool, caller, 1);

	test_ok(RETRY(worker, take(worker).job, .flags = BP_RETRY_IF_AWAITED));
	test_ok(RETRY(worker, take(worker).job, .flags = BP_RETRY_IF_AWAITED));
	test_ok(bp_request_cancel(caller, id));
	test_equal(recv_error(worker, 0), -EAGAIN);
	test_equal(describe(f->pool, "c").info.n_abandoned, 1);
	assert_nothing_left(f->pool);

	/* The flag means nothing for a job that is no request. */
	test_ok(put(f->pool, OPEN(f->pool, "c", BP_SENDER), 3, 0));
	test_ok(RETRY(worker, take(worker).job, .flags = BP_RETRY_IF_AWAITED));
	test_equal(get(f->pool, worker), 3);
}

POOL_TEST(test_a_caller_can_read_the_last_reason)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	char reason[BP_REASON_MAX + 1] = "?", long_reason[2 * BP_REASON_MAX] = { 0 };
	const uint64_t id = ask(f->pool, caller, 1);

	test_ok(bp_request_check(f->pool, id, reason));
	test_equal_text(reason, "");

	memset(long_reason, 'x', sizeof(long_reason) - 1);
	test_ok(RETRY(worker, take(worker).job, .reason = long_reason));
	test_ok(bp_request_check(f->pool, id, reason));
	test_equal_text(reason, long_reason + strlen(long_reason) - BP_REASON_MAX);

	test_ok(RETRY(worker, take(worker).job, .reason = "no such model"));
	test_ok(bp_request_cancel(caller, id));
	test_equal(bp_request_check(f->pool, id, reason), -ESTALE);
	test_equal_text(reason, "no such model");

	/* No later request inherits it, even in the same envelope. */
	test_equal(get(f->pool, worker), 1);
	for (unsigned i = 0; i < 300; i++) {
		const uint64_t later = ask(f->pool, caller, 2);

		test_ok(bp_request_check(f->pool, later, reason));
		test_equal_text(reason, "");
		test_ok(bp_request_cancel(caller, later));
		get(f->pool, worker);
	}
}

POOL_TEST(test_a_refused_retry_leaves_the_job_in_hand)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	const struct {
		struct bp_retry_options known;
		uint64_t unknown;
	} newer = { .unknown = 1 };

	test_ok(put(f->pool, sender, 1, 0));

	const uint64_t job = take(worker).job;
	test_equal(RETRY(worker, job, .flags = 0x4), -EINVAL);
	test_equal(bp_job_retry(worker, job, &newer.known, sizeof(newer)), -EINVAL);
	test_equal(RETRY(sender, job, .delay_ms = 1), -EBADF);
	test_equal(RETRY(worker, job + 1, .delay_ms = 1), -ESTALE);
	test_ok(bp_job_retry(worker, job, NULL, 0));
	test_equal(get(f->pool, worker), 1);
}
