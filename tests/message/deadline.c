/* Deadlines of jobs. */
#include <signal.h>

#include "client/alloc/quota.h"
#include "client/endpoint/endpoint.h"
#include "shm/message/job-tables.h"
#include "tests/harness/files.h"
#include "tests/message/support.h"

#define SHORT_MS 30

static void assert_all_given_up(const struct fixture *f)
{
	test_equal(bp_pool_held_bytes(f->pool), 0);
	test_await_live(f->pool, 0);
	assert_nothing_left(f->pool);
}

static void take_one_briefly(bp_pool *pool)
{
	take(OPEN(pool, "c", BP_WORKER, .deadline_ms = SHORT_MS));
}

POOL_TEST(test_a_hung_workers_job_goes_to_another_and_not_early)
{
	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 1);

	const uint64_t start_ns = bp_now_ns();
	const pid_t hung = start_peer(f, take_one_briefly);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	const struct bp_msg msg = take(worker);
	test_true(ms_since(start_ns) >= SHORT_MS);
	test_true(msg.deliveries >= 2);
	test_equal(finish(f->pool, worker, &msg), 1);
	test_eventually(log_count(f->daemon, "has missed a job's deadline on c") > 0);

	/* The hung worker may still be reading the bytes. */
	assert_live(f->pool, 1);
	test_kill(hung);
	assert_all_given_up(f);
	test_equal(recv_error(worker, 0), -EAGAIN);
}

static int stop_with_a_job(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER, .deadline_ms = SHORT_MS);
	const struct bp_msg msg = take(worker);

	test_ok(raise(SIGSTOP));
	test_true(test_verify(msg.buf.data, msg.buf.size, 7));
	test_equal(bp_job_ack(worker, msg.job), -ETIME);
	test_equal(bp_job_ack(worker, msg.job), -ESTALE);
	test_equal(bp_pool_held_bytes(pool), 0);
	test_await_live(pool, 0);
	return 0;
}

POOL_TEST(test_a_stopped_worker_loses_its_job_but_not_the_bytes)
{
	static const size_t sizes[] = { 100, 2 * CHUNK_BYTES };
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		struct bp_msg msg = { .buf = alloc_filled(f->pool, sizes[i], 7) };

		test_ok(bp_endpoint_send(sender, &msg, sizeof(msg), 0));

		const pid_t late = test_fork(stop_with_a_job, f);
		test_true(test_await_stop(late));
		test_ok(bp_job_ack(worker, take(worker).job));

		/* If the acknowledgement had freed the buffer, this would overwrite it. */
		test_ok(bp_release(f->pool, alloc_filled(f->pool, sizes[i], 8).handle));
		test_ok(kill(late, SIGCONT));
		test_join(late);
	}
}

static int retry_later(bp_endpoint *worker, uint64_t job)
{
	return RETRY(worker, job, .delay_ms = FAR_MS);
}

POOL_TEST(test_every_way_to_end_a_job_tells_a_late_worker)
{
	static int (*const ends[])(bp_endpoint *, uint64_t) = { bp_job_ack, bp_job_keep,
								bp_job_return, retry_later };
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *late = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	bp_endpoint *other = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);

	/* Each way is tried on a job with a header, and on one without. */
	for (uint64_t number = 0; number < 2 * BP_ARRAY_SIZE(ends); number++) {
		test_ok(put(f->pool, sender, number, 0));

		const struct bp_msg first = take(late);
		expire(f->pool, "c", late, first.job);
		test_equal(bp_job_extend(late, first.job, 0), -ETIME);

		const struct bp_msg second = take(other);
		test_equal(second.deliveries, 2);
		test_equal(ends[number / 2](other, first.job), -EPERM);
		test_equal(ends[number / 2](late, first.job), -ETIME);
		test_equal(ends[number / 2](late, first.job), -ESTALE);
		test_equal(bp_job_extend(late, first.job, 0), -ESTALE);
		test_equal(finish(f->pool, other, &second), number);
		test_equal(depth_of(other), 0);
	}
	assert_all_given_up(f);
}

POOL_TEST(test_a_late_acknowledgement_does_not_end_the_same_workers_next_delivery)
{
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	struct bp_msg deliveries[3];

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 1);
	for (unsigned i = 0; i < 3; i++) {
		deliveries[i] = take(worker);
		test_equal(deliveries[i].deliveries, i + 1);
		if (i < 2)
			expire(f->pool, "c", worker, deliveries[i].job);
	}
	test_equal(bp_job_ack(worker, deliveries[1].job), -ETIME);
	test_equal(finish(f->pool, worker, &deliveries[2]), 1);
	test_equal(test_stats(f->pool).live_buffers, 1);
	test_equal(bp_job_ack(worker, deliveries[0].job), -ETIME);
	assert_all_given_up(f);
}

POOL_TEST(test_extending_keeps_a_job_past_its_first_deadline)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = SHORT_MS);
	bp_endpoint *other = OPEN(f->pool, "c", BP_WORKER);
	struct bp_msg msg;

	/* On a busy machine, even the extension may come too late. */
	test_ok(put(f->pool, sender, 1, 0));
	for (msg = take(worker); bp_job_extend(worker, msg.job, FAR_MS) < 0; msg = take(worker))
		(void)bp_job_return(worker, msg.job);
	test_equal(recv_error(other, 3 * SHORT_MS), -ETIMEDOUT);

	/* With 0, the endpoint's own deadline starts again. */
	const uint64_t start_ns = bp_now_ns();
	test_ok(bp_job_extend(worker, msg.job, 0));

	const struct bp_msg again = take(other);
	test_true(ms_since(start_ns) >= SHORT_MS);
	test_equal(bp_job_extend(other, again.job, 1), -EINVAL);
	test_equal(bp_job_extend(sender, again.job, 1), -EBADF);
	test_equal(TRY_OPEN(f->pool, "c", BP_RECEIVER, .deadline_ms = 1), -EINVAL);
}

POOL_TEST(test_each_of_many_jobs_has_its_own_deadline)
{
	enum {
		N = 300
	};
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .capacity = N, .deadline_ms = FAR_MS);
	bp_endpoint *other = OPEN(f->pool, "c", BP_WORKER);
	uint64_t jobs[N];

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 0, N - 1);
	for (unsigned i = 0; i < N; i++)
		jobs[i] = take(worker).job;
	for (unsigned i = 0; i < N; i += 3)
		test_ok(bp_job_extend(worker, jobs[i], 1));
	for (unsigned i = 0; i < N; i += 3)
		test_equal(get(f->pool, other) % 3, 0);
	for (unsigned i = 0; i < N / 2; i++)
		test_equal(bp_job_ack(worker, jobs[i]), i % 3 ? 0 : -ETIME);

	/* Closing returns the jobs in hand, and gives up the overdue ones. */
	bp_endpoint_close(worker);
	for (unsigned i = 0; i < N / 3; i++)
		test_true(get(f->pool, other) % 3 != 0);
	test_equal(recv_error(other, 0), -EAGAIN);
	assert_all_given_up(f);
}

POOL_TEST(test_a_job_that_always_hangs_ends_in_the_dead_letters)
{
	bp_endpoint *sender =
		OPEN(f->pool, "c", BP_SENDER, .max_deliveries = 2, .dead_letter = "dead");
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	bp_endpoint *idle = OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	struct helper waiter;

	test_ok(put(f->pool, sender, 1, 0));
	bp_endpoint_close(sender);
	expire(f->pool, "c", worker, take(worker).job);

	/* The hang-up waits for the job in hand, but not for the hung worker. */
	const uint64_t job = take(worker).job;
	helper_start(&waiter, await_message, idle);
	expire(f->pool, "c", worker, job);
	test_equal(helper_join(&waiter), -ESHUTDOWN);
	test_equal(describe(f->pool, "c").info.n_dropped, 1);
	test_equal(get(f->pool, OPEN(f->pool, "dead", BP_WORKER)), 1);
	bp_endpoint_close(worker);
	assert_all_given_up(f);
}

POOL_TEST(test_a_hang_up_waits_for_an_overdue_job_to_be_done)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *hung = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	bp_endpoint *idle = OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	struct helper waiter;

	put_all(f->pool, sender, 1, 2);
	bp_endpoint_close(sender);

	const uint64_t first = take(hung).job, second = take(hung).job;
	helper_start(&waiter, await_message, idle);
	expire(f->pool, "c", hung, first);
	test_equal(helper_join(&waiter), 1);
	helper_start(&waiter, await_message, idle);
	test_ok(bp_job_ack(hung, second));
	test_equal(helper_join(&waiter), -ESHUTDOWN);
}

POOL_TEST(test_a_listing_shows_who_has_had_a_job_for_how_long)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	const uint64_t start_ns = bp_now_ns(), tick_ms = 20;

	put_all(f->pool, sender, 1, 3);
	test_equal(find_opener(f->pool, "c", BP_WORKER).job_age_ms, 0);

	const uint64_t oldest = take(worker).job;
	test_eventually(find_opener(f->pool, "c", BP_WORKER).job_age_ms >= SHORT_MS);
	take(worker);

	struct bp_opener_info info = find_opener(f->pool, "c", BP_WORKER);
	test_between(info.job_age_ms, SHORT_MS, ms_since(start_ns) + tick_ms);
	test_equal(info.pid, getpid());
	test_equal(info.deadline_ms, FAR_MS);
	test_equal(info.n_jobs, 2);

	expire(f->pool, "c", worker, oldest);
	test_eventually(find_opener(f->pool, "c", BP_WORKER).n_overdue == 1);
	test_equal(describe(f->pool, "c").info.n_jobs, 1);
	test_equal(describe(f->pool, "c").info.depth, 2);
	test_equal(bp_job_ack(worker, oldest), -ETIME);
	info = find_opener(f->pool, "c", BP_WORKER);
	test_equal(info.n_overdue, 0);
	test_equal(info.n_jobs, 1);

	/* A worker without a deadline has an age too. */
	bp_endpoint_close(worker);
	take(OPEN(f->pool, "c", BP_WORKER));
	test_eventually(find_opener(f->pool, "c", BP_WORKER).job_age_ms > 0);
	test_equal(find_opener(f->pool, "c", BP_WORKER).deadline_ms, 0);
}

/* A quick worker does not read the clock for each job, and must notice when it has paused. */
POOL_TEST(test_a_job_after_a_burst_and_a_pause_is_young)
{
	const unsigned pause_ms = 400;
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER),
		    *worker = OPEN(f->pool, "c", BP_WORKER);
	const struct bp_member *member = &worker->member;
	const struct bp_job_tables *tables = bp_job_tables(&f->pool->region);

	for (const uint64_t start_ns = bp_now_ns(); member->clock.n_left == 0;) {
		if (ms_since(start_ns) > 5000)
			test_skip(
				"this machine takes jobs too slowly for a worker to spare the clock");
		put_all(f->pool, sender, 1, 1);
		test_ok(bp_job_ack(worker, take(worker).job));
	}
	put_all(f->pool, sender, 1, 1);
	usleep(pause_ms * 1000);
	test_eventually(tables->next_check_ms != member->clock.good_until_ms);

	const uint64_t taken_ns = bp_now_ns();
	take(worker);

	const uint64_t age_ms = find_opener(f->pool, "c", BP_WORKER).job_age_ms;
	test_between(age_ms, 0, ms_since(taken_ns) + pause_ms / 2);
}

POOL_TEST(test_a_removed_channel_leaves_a_late_worker_its_bytes)
{
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 1);

	const struct bp_msg msg = take(worker);
	expire(f->pool, "c", worker, msg.job);
	test_ok(bp_channel_remove(f->pool, "c"));
	assert_live(f->pool, 1);
	test_equal(bp_job_ack(worker, msg.job), -ETIME);
	assert_all_given_up(f);
}

BARE_TEST(test_deadlines_and_delays_outlast_the_daemon)
{
	const char *path = PATH_IN(f->daemon, "region");
	fixture_start(f, SMALL_POOL, "--backing-file", path);

	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);
	bp_endpoint *other = OPEN(f->pool, "c", BP_WORKER);
	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 4);

	const struct bp_msg overdue = take(worker), due = take(worker), delayed = take(worker),
			    busy = take(worker);
	expire(f->pool, "c", worker, overdue.job);
	test_equal(get(f->pool, other), 1);

	test_daemon_stop(f->daemon, SIGKILL);
	test_ok(bp_job_extend(worker, due.job, 1));
	test_ok(RETRY(worker, delayed.job, .delay_ms = 1));
	test_daemon_restart(f->daemon);
	test_equal(get(f->pool, other) + get(f->pool, other), 2 + 3);
	test_await_live(f->pool, 3);
	test_equal(bp_job_ack(worker, overdue.job), -ETIME);
	test_equal(bp_job_ack(worker, due.job), -ETIME);

	/* The new daemon hears of a deadline that is moved. */
	expire(f->pool, "c", worker, busy.job);
	test_equal(bp_job_ack(worker, busy.job), -ETIME);
	test_equal(get(f->pool, other), 4);
	assert_all_given_up(f);
}

/* The time is several of the intervals at which the daemon looks again at an unfinished timer. */
static bool sleeps_through_a_while(pid_t daemon)
{
	const uint64_t n_sleeps = proc_value(daemon, "status", "\nvoluntary_ctxt_switches:");

	usleep(150000);
	return proc_value(daemon, "status", "\nvoluntary_ctxt_switches:") == n_sleeps;
}

POOL_TEST(test_the_daemon_sleeps_until_a_timer_is_due_and_afterwards)
{
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 3);

	/* One job is overdue, one is in hand, and one is delayed. */
	const uint64_t overdue = take(worker).job;
	take(worker);
	test_ok(retry_later(worker, take(worker).job));
	expire(f->pool, "c", worker, overdue);
	test_eventually(sleeps_through_a_while(f->daemon->pid));

	bp_endpoint_close(worker);
	test_ok(bp_channel_purge(f->pool, "c", NULL));
	assert_all_given_up(f);
	test_eventually(sleeps_through_a_while(f->daemon->pid));
}

POOL_TEST(test_deadlines_hold_after_the_clock_has_jumped_ahead)
{
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER, .deadline_ms = FAR_MS);

	put_all(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 1);

	const uint64_t job = take(worker).job;
	test_eventually(sleeps_through_a_while(f->daemon->pid));

	/* This is what workers see after a suspend: the sleeping daemon's next look is past. */
	bp_job_tables(&f->pool->region)->next_check_ms -= 2 * FAR_MS;
	expire(f->pool, "c", worker, job);
}
