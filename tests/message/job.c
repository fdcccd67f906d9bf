/* Acknowledged jobs. */
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "client/alloc/quota.h"
#include "client/endpoint/endpoint.h"
#include "shm/message/take.h"
#include "shm/region/lock.h"
#include "tests/harness/files.h"
#include "tests/message/support.h"

POOL_TEST(test_a_job_ends_once_and_only_in_its_own_hands)
{
	bp_pool *other = test_connect(f->daemon);
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER),
		    *worker = OPEN(f->pool, "c", BP_WORKER);
	bp_endpoint *strangers[] = { OPEN(f->pool, "c", BP_WORKER), OPEN(other, "c", BP_WORKER) };
	uint64_t random = test_seed();

	for (uint64_t number = 1; number <= 2; number++) {
		test_ok(put(f->pool, sender, number, 0));

		const struct bp_msg msg = take(worker);
		test_equal(msg.deliveries, 1);
		test_equal(bp_pool_held_bytes(f->pool), msg.buf.capacity);
		for (size_t i = 0; i < BP_ARRAY_SIZE(strangers); i++) {
			test_equal(bp_job_ack(strangers[i], msg.job), -EPERM);
			test_equal(bp_job_return(strangers[i], msg.job), -EPERM);
		}
		for (unsigned bit = 0; bit < 64; bit++)
			test_equal(bp_job_ack(worker, msg.job ^ UINT64_C(1) << bit), -ESTALE);
		for (unsigned i = 0; i < 1000; i++)
			test_equal(bp_job_return(worker, test_random(&random) >> i % 64), -ESTALE);
		test_equal(bp_release(f->pool, msg.buf.handle), -EPERM);

		test_equal(finish(f->pool, worker, &msg), number);
		test_equal(bp_job_ack(worker, msg.job), -ESTALE);
		test_equal(bp_job_keep(worker, msg.job), -ESTALE);
		test_equal(bp_job_return(worker, msg.job), -ESTALE);
		test_equal(recv_error(worker, 0), -EAGAIN);
	}
	test_equal(bp_pool_held_bytes(f->pool), 0);
	bp_close(other);
	assert_live(f->pool, 0);
}

/* One buffer is a job three times over in each of three ways, so that its place comes again. */
POOL_TEST(test_an_old_id_never_ends_a_later_delivery)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	const struct bp_msg msg = make_msg(f->pool, 2);

	enum way {
		KEPT,
		RETURNED,
		SHARED,
		WAYS
	};
	for (enum way way = KEPT; way < WAYS; way++) {
		bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
		uint64_t last = 0;

		for (unsigned i = 0; i < 3; i++) {
			if (way == SHARED)
				test_ok(bp_retain(f->pool, msg.buf.handle, NULL));
			if (way != RETURNED || i == 0)
				test_ok(bp_endpoint_send(sender, &msg, sizeof(msg), 0));

			const uint64_t job = take(worker).job;
			test_equal(bp_job_ack(worker, last), -ESTALE);
			if (way == SHARED)
				test_ok(bp_job_ack(worker, job));
			else if (way == RETURNED && i < 2)
				test_ok(bp_job_return(worker, job));
			else
				test_ok(bp_job_keep(worker, job));
			last = job;
		}
	}
	test_ok(bp_release(f->pool, msg.buf.handle));
	test_equal(bp_pool_held_bytes(f->pool), 0);
	assert_live(f->pool, 0);
}

static void take_two_and_ack_one(bp_pool *pool)
{
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER);

	test_equal(get(pool, worker), 1);
	take(worker);
	take(worker);
}

/* Both are ahead of the full ring, with their headers and counts. */
static void assert_two_came_back(const struct fixture *f)
{
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	uint64_t sum = 0;

	test_eventually(depth_of(worker) == 5);
	for (unsigned i = 0; i < 2; i++) {
		const struct bp_msg msg = take(worker);

		test_equal(msg.deliveries, 2);
		sum += finish(f->pool, worker, &msg);
	}
	test_equal(sum, 2 + 3);
	for (uint64_t number = 4; number <= 6; number++)
		test_equal(get(f->pool, worker), number);
	assert_live(f->pool, 0);
}

static pid_t fill_behind_a_worker(struct fixture *f)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .capacity = 3);

	put_all(f->pool, sender, 1, 3);

	const pid_t peer = start_peer(f, take_two_and_ack_one);
	put_all(f->pool, sender, 4, 6);
	test_equal(put(f->pool, sender, 7, 0), -EAGAIN);
	return peer;
}

POOL_TEST(test_a_dead_workers_jobs_come_back_to_a_full_channel)
{
	test_kill(fill_behind_a_worker(f));
	assert_two_came_back(f);
}

BARE_TEST(test_jobs_come_back_when_the_daemon_does)
{
	const char *path = PATH_IN(f->daemon, "region");
	fixture_start(f, SMALL_POOL, "--backing-file", path);

	const pid_t peer = fill_behind_a_worker(f);
	test_daemon_stop(f->daemon, SIGKILL);
	test_kill(peer);
	test_daemon_restart(f->daemon);
	test_eventually(describe(f->pool, "c").info.n_returned == 2);

	/* Returned jobs outlast a time with no process at all, too. */
	bp_close(f->pool);
	test_daemon_stop(f->daemon, SIGTERM);
	test_daemon_restart(f->daemon);
	f->pool = test_connect(f->daemon);
	assert_two_came_back(f);
}

POOL_TEST(test_closing_returns_any_number_of_jobs)
{
	enum {
		N = 500
	};
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .capacity = N);
	bp_endpoint *successor = OPEN(f->pool, "c", BP_WORKER);
	bp_channel *plain = open_channel(f->pool, "c", 1);
	bool seen[N + 1] = { false };

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, N);

	const struct bp_msg kept = take(successor);
	for (unsigned i = 1; i < N; i++)
		take(worker);
	bp_endpoint_close(worker);
	test_equal(depth_of(successor), N - 1);
	seen[finish(f->pool, successor, &kept)] = true;

	for (unsigned i = 1; i < N; i++) {
		const uint64_t number =
			i % 2 ? get(f->pool, successor) : recv_number(f->pool, plain, 0);

		test_true(number <= N && !seen[number]);
		seen[number] = true;
	}
	test_equal(recv_error(successor, 0), -EAGAIN);
	test_equal(bp_pool_held_bytes(f->pool), 0);
	assert_live(f->pool, 0);
}

POOL_TEST(test_failing_jobs_block_neither_the_channel_nor_each_other)
{
	enum {
		N_BAD = 100,
		N_GOOD = 50
	};
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	unsigned deliveries[N_BAD + 1] = { 0 }, n_good = 0, n_retried = 0;

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, N_BAD + N_GOOD);
	for (unsigned i = 0; n_good < N_GOOD || n_retried < N_BAD; i++) {
		const struct bp_msg msg = take(worker);
		const uint64_t number = msg_number(&msg);

		test_true(i < 20 * N_BAD);
		if (number > N_BAD) {
			test_equal(finish(f->pool, worker, &msg), N_BAD + ++n_good);
			continue;
		}
		test_equal(msg.deliveries, ++deliveries[number]);
		n_retried += msg.deliveries == 4;
		test_ok(bp_job_return(worker, msg.job));
	}
}

static void take_one(bp_pool *pool)
{
	take(OPEN(pool, "c", BP_WORKER));
}

POOL_TEST(test_a_job_moves_to_the_dead_letter_channel_at_its_limit)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .capacity = 1, .max_deliveries = 2,
				   .dead_letter = "dead");
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);

	/* The dead-letter channel is full; then it is not there at all. */
	test_ok(put(f->pool, OPEN(f->pool, "dead", BP_SENDER), 8, 0));
	for (uint64_t number = 1; number <= 2; number++) {
		test_ok(put(f->pool, sender, number, 0));
		test_ok(bp_job_return(worker, take(worker).job));
		if (number == 1)
			test_kill(start_peer(f, take_one));
		else
			test_ok(bp_job_return(worker, take(worker).job));
		test_eventually(describe(f->pool, "c").info.n_dropped == number);
		test_equal(recv_error(worker, 0), -EAGAIN);

		bp_endpoint *reader = OPEN(f->pool, "dead", BP_WORKER, .flags = BP_OPEN_EXISTING);
		const struct bp_msg msg = take(reader);
		test_equal(msg.deliveries, 3);
		test_equal(finish(f->pool, reader, &msg), number);
		test_ok(bp_channel_remove(f->pool, "dead"));
	}
	test_true(strcmp(describe(f->pool, "c").dead_letter, "dead") == 0);
	assert_live(f->pool, 0);
}

POOL_TEST(test_a_hang_up_waits_for_jobs_that_may_come_back)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *idle = OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	bp_endpoint *busy = OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	struct helper waiter;

	put_all(f->pool, sender, 1, 2);
	bp_endpoint_close(sender);

	const pid_t peer = start_peer(f, take_one);
	const struct bp_msg job = take(busy);
	test_equal(recv_error(busy, 0), -ESHUTDOWN);
	helper_start(&waiter, await_message, idle);
	test_kill(peer);
	test_equal(helper_join(&waiter), 1);

	helper_start(&waiter, await_message, idle);
	test_equal(finish(f->pool, busy, &job), 2);
	test_equal(helper_join(&waiter), -ESHUTDOWN);
}

/*
 * A client of 0.1 removes the channel just after a worker has found it open. Such a client leaves
 * the returned jobs, and the worker must not spin on one that stands back for an empty ring.
 */
POOL_TEST(test_taking_ends_when_the_channel_is_removed_meanwhile)
{
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	const struct bp_queue *queue = &worker->member.channel.queue;
	struct bp_lock *table_lock = &queue->region->header->table_lock;
	struct bp_content content = { 0 };

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 1);
	test_ok(bp_job_return(worker, take(worker).job));
	test_ok(bp_job_return(worker, take(worker).job));

	/* The lock keeps the daemon from releasing the job. */
	test_ok(bp_lock_acquire(queue->region, table_lock, BP_WAIT_LONG));
	atomic_store(&queue->entry->state, BP_CHANNEL_REMOVED);
	test_ok(bp_channel_take(&worker->member, &content));
	bp_lock_release(table_lock);
	test_equal(content.deliveries, 3);

	/* The public call would have charged it, and closing takes the charge off again. */
	bp_pool_charge(f->pool,
		       (int64_t)bp_buffer_capacity(queue->region, bp_handle_index(content.handle)));
}
