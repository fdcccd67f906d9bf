/* Requests that fail: error replies, dead letters, and callers that have given up. */
#include "tests/message/support.h"

static int reply_error(bp_endpoint *server, uint64_t request, uint32_t error)
{
	const struct bp_msg reply = { .request = request, .error = error };

	return bp_reply(server, &reply, sizeof(reply));
}

/* Answers one request with an error, and with a payload and a header that explain it. */
static void fail_with_payload(bp_pool *pool, bp_endpoint *server)
{
	const struct bp_msg request = take(server);
	struct bp_msg reply = make_msg(pool, 5);

	reply.request = request.request;
	reply.error = BP_ERROR_MAX;
	test_ok(bp_reply(server, &reply, sizeof(reply)));
	finish(pool, server, &request);
}

static int fail_twice(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *server = OPEN(pool, "c", BP_WORKER);
	const struct bp_msg request = take(server);

	test_ok(reply_error(server, request.request, EDOM));
	finish(pool, server, &request);
	fail_with_payload(pool, server);
	return 0;
}

POOL_TEST(test_an_error_reply_fails_the_call)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
	const pid_t server = test_fork(fail_twice, f);
	struct bp_msg msg = make_msg(f->pool, 1);

	test_equal(bp_request(caller, &msg, &msg, sizeof(msg), PATIENCE_MS), -EREMOTEIO);
	test_equal(msg.error, EDOM);
	test_equal(msg.buf.handle, 0);
	test_equal(msg.header_size, 0);

	const uint64_t id = ask(f->pool, caller, 2);
	test_equal(bp_endpoint_recv(caller, &msg, sizeof(msg), PATIENCE_MS), -EREMOTEIO);
	test_equal(msg.request, id);
	test_equal(msg.error, BP_ERROR_MAX);
	test_equal(msg.buf.handle, 0);
	test_true(msg.header_size > 0 && test_verify(msg.header, msg.header_size, 5));
	test_join(server);
	assert_nothing_left(f->pool);
}

POOL_TEST(test_a_caller_can_have_errors_as_messages)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER, .flags = BP_OPEN_ERROR_REPLIES);
	const pid_t server = test_fork(fail_twice, f);
	struct bp_msg msg = make_msg(f->pool, 1);

	test_ok(bp_request(caller, &msg, &msg, sizeof(msg), PATIENCE_MS));
	test_equal(msg.error, EDOM);
	test_equal(msg.buf.size, 0);
	test_equal(msg.buf.handle, 0);

	ask(f->pool, caller, 2);
	msg = take(caller);
	test_equal(msg.error, BP_ERROR_MAX);
	test_equal(finish(f->pool, caller, &msg), 5);
	test_join(server);

	/* The next good reply has no error. */
	bp_endpoint *good = OPEN(f->pool, "c", BP_RECEIVER);
	ask(f->pool, caller, 3);
	answer(f->pool, good, (struct bp_msg[]){ take(good) });
	test_ok(bp_endpoint_recv(caller, &msg, sizeof(msg), 0));
	test_equal(msg.error, 0);
	test_equal(finish(f->pool, caller, &msg), 4);
	assert_nothing_left(f->pool);
	test_equal(TRY_OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_ERROR_REPLIES), -EINVAL);
}

POOL_TEST(test_an_error_reply_needs_no_memory)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	struct bp_msg msg = { .buf = alloc_filled(f->pool, CHUNK_BYTES, 1) };
	uint64_t id;

	test_ok(bp_request_send(caller, &msg, sizeof(msg), &id, 0));

	struct hoard hoard = hoard_gather(f->pool, CHUNK_BYTES, POOL_BYTES / CHUNK_BYTES);
	test_equal(bp_alloc(f->pool, 1, &msg.buf), -ENOMEM);
	test_ok(reply_error(server, take(server).request, ENOMEM));
	test_equal(bp_endpoint_recv(caller, &msg, sizeof(msg), 0), -EREMOTEIO);
	test_equal(msg.error, ENOMEM);
	hoard_release(&hoard);
}

POOL_TEST(test_only_the_first_answer_counts_and_bad_ones_are_refused)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	uint64_t id = ask(f->pool, caller, 1);
	struct bp_msg msg = take(server);

	test_equal(reply_error(server, id, BP_ERROR_MAX + 1), -EINVAL);
	test_equal(reply_error(server, 0, EIO), -EINVAL);
	test_equal(reply_error(server, UINT64_MAX, EIO), -EINVAL);
	test_ok(reply_error(server, id, EIO));
	test_ok(reply_error(server, id, EDOM));
	answer(f->pool, server, &msg);
	test_equal(bp_endpoint_recv(caller, &msg, sizeof(msg), 0), -EREMOTEIO);
	test_equal(msg.error, EIO);
	test_ok(reply_error(server, id, EIO));

	id = ask(f->pool, caller, 2);
	answer(f->pool, server, (struct bp_msg[]){ take(server) });
	test_ok(reply_error(server, id, EIO));
	test_equal(get(f->pool, caller), 3);

	/* An error that nobody receives leaves nothing. */
	ask(f->pool, caller, 4);
	fail_with_payload(f->pool, server);
	test_ok(reply_error(server, ask(f->pool, caller, 6), EIO));
	test_equal(get(f->pool, server), 6);
	bp_endpoint_close(caller);
	assert_nothing_left(f->pool);
}

static void take_one(bp_pool *pool)
{
	take(OPEN(pool, "c", BP_WORKER));
}

POOL_TEST(test_a_caller_hears_at_once_that_its_request_is_a_dead_letter)
{
	bp_endpoint *caller =
		OPEN(f->pool, "c", BP_CALLER, .max_deliveries = 1, .dead_letter = "dead");
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	bp_endpoint *reader = OPEN(f->pool, "dead", BP_RECEIVER);
	struct helper waiter;

	/* The worker returns the request, dies with it, and hangs with it. */
	for (uint64_t number = 1; number <= 3; number++) {
		const uint64_t id = ask(f->pool, caller, number);

		helper_start(&waiter, await_message, caller);
		if (number == 1)
			test_ok(bp_job_return(worker, take(worker).job));
		else if (number == 2)
			test_kill(start_peer(f, take_one));
		else
			expire(f->pool, "c", worker, take(worker).job);
		test_equal(helper_join(&waiter), -EREMOTEIO);
		test_equal(bp_request_cancel(caller, id), -ESTALE);
		test_equal(get(f->pool, reader), number);
	}

	struct bp_msg reply;
	ask(f->pool, caller, 4);
	test_ok(bp_job_return(worker, take(worker).job));
	test_equal(bp_endpoint_recv(caller, &reply, sizeof(reply), 0), -EREMOTEIO);
	test_equal(reply.error, ECANCELED);
}

static void ask_once(bp_pool *pool)
{
	ask(pool, OPEN(pool, "c", BP_CALLER), 1);
}

POOL_TEST(test_a_worker_can_tell_that_its_caller_has_gone)
{
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	const pid_t caller = start_peer(f, ask_once);
	const struct bp_msg request = take(worker);
	uint64_t random = test_seed();

	test_ok(bp_request_check(f->pool, request.request, NULL));
	test_kill(caller);
	test_eventually(bp_request_check(f->pool, request.request, NULL) == -ESTALE);
	for (unsigned i = 0; i < 1000; i++)
		test_equal(bp_request_check(f->pool, test_random(&random) >> i % 64,
					    (char[BP_REASON_MAX + 1]){ 0 }),
			   -ESTALE);
}

POOL_TEST(test_abandoned_requests_can_be_skipped)
{
	static const struct bp_endpoint_options skippers[] = {
		{ .role = BP_RECEIVER, .flags = BP_OPEN_SKIP_ABANDONED },
		{ .role = BP_WORKER, .flags = BP_OPEN_SKIP_ABANDONED },
		{ .role = BP_WORKER, .flags = BP_OPEN_SKIP_ABANDONED, .deadline_ms = FAR_MS },
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(skippers); i++) {
		bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
		bp_endpoint *server = open_endpoint(f->pool, "c", &skippers[i]);

		test_ok(bp_request_cancel(caller, ask(f->pool, caller, 1)));
		test_ok(put(f->pool, OPEN(f->pool, "c", BP_SENDER), 2, 0));
		test_ok(bp_request_cancel(caller, ask(f->pool, caller, 3)));

		const uint64_t id = ask(f->pool, caller, 4);
		test_ok(bp_request_cancel(caller, ask(f->pool, caller, 5)));

		struct bp_msg msg = take(server);
		test_equal(msg.request, 0);
		test_equal(finish(f->pool, server, &msg), 2);
		msg = take(server);
		test_equal(msg.request, id);
		answer(f->pool, server, &msg);
		test_equal(recv_error(server, 0), -EAGAIN);
		test_equal(get(f->pool, caller), 5);

		/* The channel is new in each round, so its totals start again. */
		test_equal(describe(f->pool, "c").info.n_abandoned, 3);
		test_equal(describe(f->pool, "c").info.n_jobs, 0);
		assert_nothing_left(f->pool);
		test_ok(bp_channel_remove(f->pool, "c"));
	}
	test_equal(TRY_OPEN(f->pool, "c", BP_CALLER, .flags = BP_OPEN_SKIP_ABANDONED), -EINVAL);
}
