/* Batches of messages and jobs. */
#include <signal.h>

#include "tests/message/support.h"

#define N 10

/* Receives up to `n` messages, of which the first must come, and returns how many. */
static size_t take_batch(bp_endpoint *endpoint, struct bp_msg *msgs, size_t n, int linger_ms)
{
	size_t n_received = 0;

	test_ok(bp_endpoint_recv_batch(endpoint, msgs, sizeof(*msgs), n, &n_received, PATIENCE_MS,
				       linger_ms));
	return n_received;
}

POOL_TEST(test_batches_move_what_fits_in_order)
{
	static const enum bp_role pairs[][2] = { { BP_SENDER, BP_RECEIVER },
						 { BP_SENDER, BP_WORKER },
						 { BP_PUBLISHER, BP_SUBSCRIBER } };

	for (size_t i = 0; i < BP_ARRAY_SIZE(pairs); i++) {
		const char name[] = { (char)('a' + i), 0 };
		bp_endpoint *from = OPEN(f->pool, name, pairs[i][0], .capacity = 8);
		bp_endpoint *to = OPEN(f->pool, name, pairs[i][1]);
		struct bp_msg sent[N], got[N];
		size_t n = 0;

		for (unsigned j = 0; j < N; j++)
			sent[j] = make_msg(f->pool, j);
		test_ok(bp_endpoint_send_batch(from, sent, sizeof(*sent), N, &n, -1));
		test_equal(n, 8);
		test_equal(bp_endpoint_send_batch(from, &sent[8], sizeof(*sent), 2, &n, 1),
			   -ETIMEDOUT);
		test_equal(take_batch(to, got, 3, PATIENCE_MS), 3);
		test_ok(bp_endpoint_send_batch(from, &sent[8], sizeof(*sent), 2, &n, 0));
		test_equal(n, 2);
		test_equal(take_batch(to, &got[3], N, 0), N - 3);
		test_equal(bp_endpoint_recv_batch(to, got, sizeof(*got), N, &n, 0, PATIENCE_MS),
			   -EAGAIN);
		for (unsigned j = 0; j < N; j++)
			test_equal(finish(f->pool, to, &got[j]), j);
	}
	assert_nothing_left(f->pool);
}

POOL_TEST(test_a_bad_message_ends_a_batch_and_bad_arguments_are_refused)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	struct bp_msg msgs[] = { make_msg(f->pool, 1), { .header_size = BP_HEADER_MAX + 1 } };
	const size_t size = sizeof(*msgs);
	size_t n = 0;

	test_ok(bp_endpoint_send_batch(sender, msgs, size, 2, &n, 0));
	test_equal(n, 1);
	test_equal(bp_endpoint_send_batch(sender, &msgs[1], size, 1, &n, 0), -EMSGSIZE);
	test_equal(bp_endpoint_send_batch(sender, msgs, size, 0, &n, 0), -EINVAL);
	test_equal(bp_endpoint_send_batch(sender, msgs, size, 1, NULL, 0), -EINVAL);
	test_equal(bp_endpoint_send_batch(worker, msgs, size, 1, &n, 0), -EBADF);
	test_equal(bp_endpoint_recv_batch(worker, msgs, size, 0, &n, 0, 0), -EINVAL);
	test_equal(bp_endpoint_recv_batch(worker, msgs, size, 1, &n, 0, -1), -EINVAL);
	test_equal(bp_endpoint_recv_batch(worker, NULL, size, 1, &n, 0, 0), -EINVAL);
	test_equal(bp_endpoint_recv_batch(sender, msgs, size, 1, &n, 0, 0), -EBADF);
	test_equal(bp_endpoint_recv_batch(OPEN(f->pool, "c", BP_CALLER), msgs, size, 1, &n, 0, 0),
		   -EINVAL);
	test_equal(bp_job_ack_batch(worker, NULL, 1), -EINVAL);
	test_ok(bp_job_ack_batch(worker, NULL, 0));

	/* A bad id does not keep the later jobs from being acknowledged. */
	test_equal(bp_job_ack_batch(worker, (uint64_t[]){ 0, take(worker).job }, 2), -ESTALE);
	assert_nothing_left(f->pool);
}

static int linger_for_three(void *endpoint)
{
	struct bp_msg msgs[3];

	return (int)take_batch(endpoint, msgs, 3, 10 * PATIENCE_MS);
}

POOL_TEST(test_a_batch_lingers_until_it_is_full_or_its_time_is_up)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	struct bp_msg msgs[N];
	struct helper waiter;

	put_all(f->pool, sender, 1, 2);

	const uint64_t start_ns = bp_now_ns();
	test_equal(take_batch(worker, msgs, N, 30), 2);
	test_true(ms_since(start_ns) >= 30);

	put_all(f->pool, sender, 1, 1);
	helper_start(&waiter, linger_for_three, worker);
	put_all(f->pool, sender, 2, 4);
	test_equal(helper_join(&waiter), 3);

	/* An interrupt and a hang-up each end the wait, and lose nothing of what has come. */
	helper_start(&waiter, linger_for_three, worker);
	bp_endpoint_interrupt(worker);
	test_equal(helper_join(&waiter), 1);
	bp_endpoint_resume(worker);
	put_all(f->pool, sender, 1, 2);
	helper_start(&waiter, linger_for_three, worker);
	bp_endpoint_close(sender);
	test_equal(helper_join(&waiter), 2);
}

POOL_TEST(test_a_job_that_has_been_tried_comes_alone)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	struct bp_msg msgs[N];
	struct helper waiter;

	put_all(f->pool, sender, 1, 4);
	test_equal(take_batch(worker, msgs, 3, 0), 3);
	test_ok(bp_job_return(worker, msgs[0].job));
	test_equal(take_batch(worker, msgs, N, PATIENCE_MS), 1);
	test_equal(msg_number(&msgs[0]), 1);

	/* An untried job joins a batch. A tried one ends it, even while it lingers. */
	test_ok(RETRY(worker, msgs[1].job, .flags = BP_RETRY_UNTRIED));
	helper_start(&waiter, linger_for_three, worker);
	test_ok(bp_job_return(worker, msgs[2].job));
	test_equal(helper_join(&waiter), 2);
	test_equal(get(f->pool, worker), 3);
}

POOL_TEST(test_a_caller_receives_good_and_bad_replies_in_one_batch)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER, .flags = BP_OPEN_ERROR_REPLIES);
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	struct bp_msg replies[N];

	ask(f->pool, caller, 1);
	test_ok(bp_channel_purge(f->pool, "c", NULL));
	ask(f->pool, caller, 2);
	answer(f->pool, server, (struct bp_msg[]){ take(server) });
	ask(f->pool, caller, 3);
	test_equal(take_batch(caller, replies, N, 0), 2);
	test_equal(replies[0].error, ECANCELED);
	test_equal(replies[1].error, 0);
	test_equal(finish(f->pool, caller, &replies[1]), 3);
}

#define FATAL 6

/* Works in batches until the channel is done. It dies of the fatal job, before it ends any. */
static int work_in_batches(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);
	struct bp_msg msgs[N];
	uint64_t jobs[N];

	for (size_t n; bp_endpoint_recv_batch(worker, msgs, sizeof(*msgs), N, &n, 0, 0) == 0;) {
		for (size_t i = 0; i < n; i++) {
			if (msg_number(&msgs[i]) == FATAL)
				test_ok(raise(SIGKILL));
			jobs[i] = msgs[i].job;
		}
		test_ok(bp_job_ack_batch(worker, jobs, n));
		f->board->values[0] += n;
	}
	return 0;
}

POOL_TEST(test_only_the_fatal_job_of_a_batch_is_a_dead_letter)
{
	for (uint32_t limit = 1; limit <= 3; limit++) {
		bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .max_deliveries = limit,
					   .dead_letter = "dead");
		unsigned n_deaths = 0;

		f->board->values[0] = 0;
		put_all(f->pool, sender, 1, N);
		while (test_wait(test_fork(work_in_batches, f)) != 0) {
			test_true(++n_deaths <= 3);
			test_eventually(describe(f->pool, "c").info.n_jobs == 0);
		}
		test_equal(n_deaths, BP_MAX(limit, 2U));
		test_equal(f->board->values[0], N - 1);
		test_equal(get(f->pool, OPEN(f->pool, "dead", BP_RECEIVER)), FATAL);
		assert_nothing_left(f->pool);
		test_ok(bp_channel_remove(f->pool, "c"));
	}
}

POOL_TEST(test_a_batch_that_hangs_gives_each_job_another_chance)
{
	bp_endpoint *sender =
		OPEN(f->pool, "c", BP_SENDER, .max_deliveries = 1, .dead_letter = "dead");
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	struct bp_msg msgs[N];

	put_all(f->pool, sender, 1, 3);
	test_equal(take_batch(worker, msgs, N, 0), 3);
	for (unsigned i = 0; i < 3; i++)
		expire(f->pool, "c", worker, msgs[i].job);
	test_equal(depth_of(worker), 3);
	test_equal(take_batch(worker, msgs, N, 0), 1);
	expire(f->pool, "c", worker, msgs[0].job);
	test_equal(describe(f->pool, "dead").info.depth, 1);
}
