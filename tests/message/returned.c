/* More returned jobs than a channel has hints for, which are found through the index. */
#include <stdio.h>

#include "client/endpoint/endpoint.h"
#include "shm/message/returned-index.h"
#include "tests/message/support.h"

#define N 3000

/* Makes the numbers from `first` returned jobs, `n` in all. */
static void return_many(bp_pool *pool, const char *name, uint64_t first, unsigned n)
{
	bp_endpoint *sender = OPEN(pool, name, BP_SENDER, .capacity = N);
	bp_endpoint *worker = OPEN(pool, name, BP_WORKER);

	put_all(pool, sender, first, first + n - 1);
	for (unsigned i = 0; i < n; i++)
		take(worker);
	bp_endpoint_close(worker);
	bp_endpoint_close(sender);
}

static void assert_each_once(bp_pool *pool, bp_endpoint *worker, uint64_t first, unsigned n)
{
	bool seen[N] = { false };

	for (unsigned i = 0; i < n; i++) {
		if (i % 500 == 0 || n - i < 70)
			test_equal(depth_of(worker), n - i);

		const uint64_t number = get(pool, worker) - first;
		test_true(number < n && !seen[number]);
		seen[number] = true;
	}
	test_equal(recv_error(worker, 0), -EAGAIN);
	test_equal(depth_of(worker), 0);
}

POOL_TEST(test_thousands_of_returned_jobs_are_each_found_once)
{
	/* The second round finds the index as the first has left it. */
	for (unsigned round = 0; round < 2; round++) {
		return_many(f->pool, "c", 0, N);
		test_true(bp_returned_index_is_complete(&f->pool->region));
		test_check(f->daemon);
		assert_each_once(f->pool, OPEN(f->pool, "c", round ? BP_RECEIVER : BP_WORKER), 0,
				 N);
	}
	assert_nothing_left(f->pool);
}

POOL_TEST(test_jobs_that_keep_coming_back_starve_no_other)
{
	bool seen[N] = { false };

	return_many(f->pool, "c", 0, N);

	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	for (unsigned i = 0, n_seen = 0; n_seen < N; i++) {
		const struct bp_msg msg = take(worker);

		test_true(i < 2 * N);
		n_seen += !seen[msg_number(&msg)];
		seen[msg_number(&msg)] = true;
		test_ok(bp_job_return(worker, msg.job));
	}
	test_equal(depth_of(worker), N);
}

POOL_TEST(test_channels_that_share_a_tree_keep_their_own_jobs)
{
	bp_endpoint *workers[BP_INDEX_TREES + 1];
	char name[16];

	for (unsigned i = 0; i <= BP_INDEX_TREES; i++) {
		(void)snprintf(name, sizeof(name), "%u", i);
		workers[i] = OPEN(f->pool, name, BP_WORKER, .capacity = i % BP_INDEX_TREES ? 1 : N);
	}
	test_equal(workers[BP_INDEX_TREES]->member.destination.number,
		   workers[0]->member.destination.number + BP_INDEX_TREES);

	/* Neighbouring buffers, and so the same leaves, hold jobs of both. */
	bp_endpoint *senders[] = { OPEN(f->pool, "0", BP_SENDER), OPEN(f->pool, name, BP_SENDER) };
	bp_endpoint *leavers[] = { OPEN(f->pool, "0", BP_WORKER), OPEN(f->pool, name, BP_WORKER) };
	for (unsigned i = 0; i < 1000; i++) {
		test_ok(put(f->pool, senders[i % 2], i % 2 * N + i / 2, 0));
		take(leavers[i % 2]);
	}
	bp_endpoint_close(leavers[0]);
	bp_endpoint_close(leavers[1]);
	assert_each_once(f->pool, workers[0], 0, 500);
	assert_each_once(f->pool, workers[BP_INDEX_TREES], N, 500);
	assert_nothing_left(f->pool);
}

POOL_TEST(test_many_jobs_of_one_shared_buffer_are_all_found)
{
	enum {
		N_SHARED = 500
	};
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .capacity = N_SHARED);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	const struct bp_msg msg = make_msg(f->pool, 2);

	/* Each of these jobs has a cell as its state word. */
	for (unsigned i = 0; i < N_SHARED; i++) {
		test_ok(bp_retain(f->pool, msg.buf.handle, NULL));
		test_ok(bp_endpoint_send(sender, &msg, sizeof(msg), 0));
		take(worker);
	}
	bp_endpoint_close(worker);
	worker = OPEN(f->pool, "c", BP_WORKER);
	test_equal(depth_of(worker), N_SHARED);
	for (unsigned i = 0; i < N_SHARED; i++)
		test_equal(get(f->pool, worker), 2);
	test_equal(recv_error(worker, 0), -EAGAIN);
	test_ok(bp_release(f->pool, msg.buf.handle));
	assert_nothing_left(f->pool);
}

/* Returns each job once more and then acknowledges it, until the channel is done. */
static int work_twice(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	struct bp_msg msg;
	int r;

	step_done(f);
	step_await(f, 3);
	while ((r = bp_endpoint_recv(worker, &msg, sizeof(msg), PATIENCE_MS)) == 0) {
		if (msg.deliveries == 2)
			test_ok(bp_job_return(worker, msg.job));
		else
			f->board->values[0] += finish(pool, worker, &msg);
	}
	test_equal(r, -ESHUTDOWN);
	return 0;
}

POOL_TEST(test_workers_share_thousands_of_returned_jobs)
{
	pid_t workers[3];

	return_many(f->pool, "c", 1, N);
	for (size_t i = 0; i < BP_ARRAY_SIZE(workers); i++)
		workers[i] = test_fork(work_twice, f);
	for (size_t i = 0; i < BP_ARRAY_SIZE(workers); i++)
		test_join(workers[i]);
	test_equal(f->board->values[0], N * (N + 1) / 2);
	assert_nothing_left(f->pool);
}
