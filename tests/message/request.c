/* Requests and replies. */
#include "tests/message/support.h"

POOL_TEST(test_replies_reach_their_own_requests_in_any_order)
{
	enum {
		N = 200
	};
	bp_endpoint *callers[] = { OPEN(f->pool, "c", BP_CALLER), OPEN(f->pool, "c", BP_CALLER) };
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	struct bp_msg requests[N];
	uint64_t ids[N];

	for (unsigned i = 0; i < N; i++) {
		ids[i] = ask(f->pool, callers[i % 2], i);
		requests[i] = take(server);
		test_equal(requests[i].request, ids[i]);
	}
	for (unsigned step = 0; step < N; step++) {
		const unsigned i = step * 77 % N;

		answer(f->pool, server, &requests[i]);
		test_equal(recv_error(callers[!(i % 2)], 0), -EAGAIN);

		const struct bp_msg reply = take(callers[i % 2]);
		test_equal(reply.request, ids[i]);
		test_equal(finish(f->pool, callers[i % 2], &reply), i + 1);
		test_equal(bp_request_cancel(callers[i % 2], ids[i]), -ESTALE);
	}
	assert_nothing_left(f->pool);
}

static void ask_twice(bp_pool *pool)
{
	bp_endpoint *caller = OPEN(pool, "c", BP_CALLER);

	ask(pool, caller, 1);
	ask(pool, caller, 2);
}

POOL_TEST(test_late_replies_leave_nothing_behind)
{
	bp_endpoint *server = OPEN(f->pool, "c", BP_WORKER, .capacity = 4);
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER),
		    *stranger = OPEN(f->pool, "c", BP_CALLER);
	struct bp_msg msg = make_msg(f->pool, 1);

	/* After a timeout, and twice to one request; a later request must get neither. */
	test_equal(bp_request(caller, &msg, &msg, sizeof(msg), 1), -ETIMEDOUT);
	msg = take(server);
	const uint64_t id = ask(f->pool, caller, 2);
	test_ok(bp_reply(server, &msg, sizeof(msg)));
	answer(f->pool, server, &msg);
	test_equal(recv_error(caller, 0), -EAGAIN);

	/* Cancelled when the reply is there already. */
	msg = take(server);
	answer(f->pool, server, &msg);
	test_equal(bp_request_cancel(stranger, id), -ESTALE);
	test_ok(bp_request_cancel(caller, id));
	test_equal(bp_request_cancel(caller, id), -ESTALE);
	assert_nothing_left(f->pool);

	/* The caller closes, and dies, with one request answered and one not. */
	for (unsigned round = 0; round < 2; round++) {
		const pid_t peer = round ? start_peer(f, ask_twice) : 0;

		for (uint64_t number = 1; !peer && number <= 2; number++)
			ask(f->pool, caller, number);
		msg = take(server);
		answer(f->pool, server, &msg);
		if (peer)
			test_kill(peer);
		else
			bp_endpoint_close(caller);
		assert_live(f->pool, 1);
		msg = take(server);
		answer(f->pool, server, &msg);
		assert_nothing_left(f->pool);
	}
}

POOL_TEST(test_failed_requests_and_replies_keep_the_books)
{
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER, .capacity = 1);
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER, .flags = BP_OPEN_HANGUP);
	struct bp_msg msg = make_msg(f->pool, 1), reply;
	struct helper waiter;
	uint64_t id = ask(f->pool, caller, 2);

	test_equal(bp_reply(server, &msg, sizeof(msg)), -EINVAL);
	msg.request = UINT64_MAX;
	test_equal(bp_reply(server, &msg, sizeof(msg)), -EINVAL);
	test_equal(bp_request_send(caller, &msg, sizeof(msg), &(uint64_t){ 0 }, 0), -EAGAIN);
	test_equal(bp_request(caller, &msg, NULL, sizeof(msg), 0), -EINVAL);
	test_equal(bp_request(caller, &msg, &reply, sizeof(msg), 1), -ETIMEDOUT);
	test_equal(bp_request(caller, &msg, &reply, sizeof(msg), 1), -ESTALE);

	test_equal(get(f->pool, server), 2);
	helper_start(&waiter, await_message, caller);
	bp_endpoint_close(server);
	test_equal(helper_join(&waiter), -ESHUTDOWN);
	test_ok(bp_request_cancel(caller, id));
	assert_nothing_left(f->pool);
}

POOL_TEST(test_envelopes_run_out_at_their_stated_limit)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER),
		    *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER);

	/* The last envelope that is free carries each request, and then stays with a message. */
	for (unsigned i = 0; i < 262144 - 1; i++) {
		ask(f->pool, caller, 2);
		get(f->pool, server);
	}
	test_ok(put(f->pool, sender, 1, 0));
	test_equal(put(f->pool, sender, 3, -1), -ENOSPC);
	test_equal(put(f->pool, publisher, 4, -1), -ENOSPC);
	test_ok(put(f->pool, sender, 2, 0));

	bp_endpoint_close(caller);
	test_ok(put(f->pool, publisher, 4, 0));
	test_equal(get(f->pool, server), 1);
	test_equal(get(f->pool, server), 2);
	assert_nothing_left(f->pool);
}

static void take_one(bp_pool *pool)
{
	take(OPEN(pool, "back", BP_WORKER));
}

POOL_TEST(test_a_request_outlives_a_broker_and_a_dead_worker)
{
	bp_endpoint *caller = OPEN(f->pool, "front", BP_CALLER);
	bp_endpoint *server = OPEN(f->pool, "back", BP_WORKER);

	ask(f->pool, caller, 1);

	struct bp_msg msg = take(OPEN(f->pool, "front", BP_RECEIVER));
	test_ok(bp_endpoint_send(OPEN(f->pool, "back", BP_SENDER), &msg, sizeof(msg), 0));
	test_kill(start_peer(f, take_one));
	msg = take(server);
	answer(f->pool, server, &msg);
	test_equal(get(f->pool, caller), 2);
	assert_nothing_left(f->pool);
}

static int serve(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *server = OPEN(pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	struct bp_msg msg;
	int r;

	step_done(f);
	while ((r = bp_endpoint_recv(server, &msg, sizeof(msg), -1)) == 0)
		answer(pool, server, &msg);
	test_equal(r, -ESHUTDOWN);
	return 0;
}

struct shared_caller {
	bp_pool *pool;
	bp_endpoint *endpoint;
	_Atomic uint64_t next;
};

static void *call_often(void *argument)
{
	struct shared_caller *caller = argument;

	for (uint64_t number; (number = caller->next++) < 2000;) {
		struct bp_msg msg = make_msg(caller->pool, number);

		test_ok(bp_request(caller->endpoint, &msg, &msg, sizeof(msg), PATIENCE_MS));
		test_equal(finish(caller->pool, caller->endpoint, &msg), number + 1);
	}
	return NULL;
}

POOL_TEST(test_threads_call_at_once_on_one_endpoint)
{
	struct shared_caller caller = { f->pool, OPEN(f->pool, "c", BP_CALLER, .capacity = 2), 0 };
	const pid_t servers[] = { test_fork(serve, f), test_fork(serve, f) };
	pthread_t threads[4];

	step_await(f, 2);
	for (size_t i = 0; i < BP_ARRAY_SIZE(threads); i++)
		test_ok(pthread_create(&threads[i], NULL, call_often, &caller));
	for (size_t i = 0; i < BP_ARRAY_SIZE(threads); i++)
		test_ok(pthread_join(threads[i], NULL));
	bp_endpoint_close(caller.endpoint);
	test_join(servers[0]);
	test_join(servers[1]);
	assert_nothing_left(f->pool);
}
