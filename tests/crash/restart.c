/* Clients without a daemon, and with its successor. */
#include <signal.h>

#include "tests/crash/checker.h"

#define N_WORKERS 2U
#define N_RESTARTS 3U

static int work_until_closing(void *argument)
{
	const struct fixture *fixture = argument;
	struct worker worker;

	worker_init(&worker, fixture, test_connect(fixture->daemon), (uint64_t)getpid());
	worker.no_huge = true;
	while (!ledger_of(fixture)->closing)
		worker_call_randomly(&worker);

	/* This one needs the daemon of the day. */
	test_true(worker_alloc(&worker, FIXTURE_CHUNK_BYTES + 1));
	worker_fini(&worker);
	bp_close(worker.pool);
	return EXIT_SUCCESS;
}

static int hold_and_stop(void *argument)
{
	const struct fixture *fixture = argument;
	struct worker worker;

	worker_init(&worker, fixture, test_connect(fixture->daemon), 0);
	test_true(worker_retain(&worker, ledger_of(fixture)->shown[0]));
	test_true(worker_alloc(&worker, 1234));
	return raise(SIGSTOP);
}

static void await_progress(const struct ledger_totals *totals)
{
	const uint64_t n_allocations = totals->n_allocations, n_retains = totals->n_retains;
	const uint64_t n_messages = totals->n_messages;

	test_eventually(totals->n_allocations > n_allocations + 500 &&
			totals->n_retains > n_retains + 100 &&
			totals->n_messages > n_messages + 100);
}

/* Leaves the pool with spare chunks for all the work to come. */
static void commit_chunks(bp_pool *pool)
{
	struct bp_buf bufs[96];

	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++)
		test_ok(bp_alloc(pool, FIXTURE_CHUNK_BYTES, &bufs[i]));
	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++)
		test_ok(bp_release(pool, bufs[i].handle));
}

static void restart_under_load(struct fixture *fixture)
{
	pid_t workers[N_WORKERS];
	struct worker checker;

	fixture->size = "8M";
	fixture_start(fixture);
	worker_init(&checker, fixture, test_connect(fixture->daemon), 0);
	checker_prepare(&checker);
	commit_chunks(checker.pool);
	for (size_t i = 0; i < N_WORKERS; i++)
		workers[i] = test_fork(work_until_closing, fixture);
	fixture_await_clients(checker.pool, 1 + N_WORKERS);

	for (unsigned i = 0; i < N_RESTARTS; i++) {
		const pid_t mortal = test_fork(hold_and_stop, fixture);

		test_true(test_await_stop(mortal));
		await_progress(&ledger_of(fixture)->totals);
		fixture_kill(fixture);
		test_kill(mortal);
		await_progress(&ledger_of(fixture)->totals);
		fixture_await_clients(checker.pool, 2 + N_WORKERS);

		fixture_start(fixture);
		fixture_await_clients(checker.pool, 1 + N_WORKERS);
		worker_verify(&checker);
	}

	ledger_of(fixture)->closing = true;
	for (size_t i = 0; i < N_WORKERS; i++)
		test_join(workers[i]);
	test_equal(checker_conclude(&checker, fixture), 0);
	bp_close(checker.pool);
}

CRASH_TEST(test_clients_outlive_daemons_with_a_stored_descriptor)
{
	restart_under_load(fixture);
}

CRASH_TEST(test_clients_outlive_daemons_with_a_backing_file)
{
	fixture_use_backing_file(fixture);
	restart_under_load(fixture);
}

/* Fills the chunks that there are, and returns the error that ends it. */
static int exhaust(bp_pool *pool)
{
	struct bp_buf buf;
	int r;

	do
		r = bp_alloc(pool, FIXTURE_CHUNK_BYTES, &buf);
	while (r == 0);
	return r;
}

static void *ask_for_huge(void *pool)
{
	struct bp_buf buf;

	test_equal(bp_alloc(pool, 2 * FIXTURE_CHUNK_BYTES, &buf), -ENOTCONN);
	return NULL;
}

CRASH_TEST(test_growth_without_a_daemon_fails_and_later_works)
{
	struct worker worker;
	pthread_t thread;

	fixture_start(fixture);
	worker_init(&worker, fixture, test_connect(fixture->daemon), 0);
	test_true(worker_alloc(&worker, 100));

	/* Each waits seconds for a restart, so they wait side by side. */
	bp_pool *other = test_connect(fixture->daemon);
	fixture_kill(fixture);
	test_ok(pthread_create(&thread, NULL, ask_for_huge, other));
	test_equal(exhaust(worker.pool), -ENOTCONN);
	test_ok(pthread_join(thread, NULL));
	test_true(worker_alloc(&worker, 100));
	bp_close(other);

	fixture_start(fixture);
	test_equal(exhaust(worker.pool), -ENOMEM);
	test_equal(test_stats(worker.pool).committed_bytes, test_stats(worker.pool).size_bytes);
	worker_fini(&worker);
	test_check(fixture->daemon);
	bp_close(worker.pool);
}

CRASH_TEST(test_replaced_region_is_told_and_never_mixed)
{
	struct worker old, new;
	struct bp_buf buf;

	fixture_start(fixture);
	worker_init(&old, fixture, test_connect(fixture->daemon), 0);
	test_true(worker_alloc(&old, 100));
	fixture_kill(fixture);
	bp_closep(&fixture->region_fd);

	/* It gets the old client's slot and token, and the same first handle. */
	fixture_start(fixture);
	worker_init(&new, fixture, test_connect(fixture->daemon), 0);
	test_equal(new.pool->region.token, old.pool->region.token);
	test_true(worker_alloc(&new, 100));
	test_equal(worker_top(&new), worker_top(&old));

	test_equal(exhaust(old.pool), -EREMCHG);
	test_equal(bp_alloc(old.pool, 2 * FIXTURE_CHUNK_BYTES, &buf), -EREMCHG);
	test_equal(bp_trim(old.pool), -EREMCHG);
	worker_verify(&old);
	test_equal(worker_send(&old, 1), 1);
	test_equal(worker_receive(&new, 1, 0), 0);
	bp_close(old.pool);

	test_equal(test_stats(new.pool).live_buffers, 1);
	worker_fini(&new);
	test_check(fixture->daemon);
	fixture_assert_empty(new.pool);
	bp_close(new.pool);
}
