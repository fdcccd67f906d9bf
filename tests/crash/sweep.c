/* What a killed client held comes back by itself, and what others share with it stays. */
#include <signal.h>
#include <sys/stat.h>

#include "tests/crash/worker.h"

#define N_HOARDED 100000U

/* It keeps a reference to each buffer that it queues or names. */
static int hoard_and_stop(void *argument)
{
	const struct fixture *fixture = argument;
	struct worker worker;
	struct bp_buf buf;

	worker_init(&worker, fixture, test_connect(fixture->daemon), 0);
	for (unsigned i = 0; i < N_HOARDED; i++)
		test_ok(bp_alloc(worker.pool, (size_t)16 << i % 6, &buf));
	for (size_t i = 0; i < LEDGER_SHOWN; i++)
		test_true(worker_retain(&worker, worker.ledger->shown[i]));

	test_true(worker_alloc(&worker, 3 * FIXTURE_CHUNK_BYTES));
	test_true(worker_alloc(&worker, 1000));
	test_true(worker_retain(&worker, worker_top(&worker)));
	test_equal(worker_send(&worker, 1), 1);
	test_true(worker_alloc(&worker, 2000));
	test_true(worker_retain(&worker, worker_top(&worker)));
	worker_put(&worker, "bequest");
	test_true(worker_alloc(&worker, 3000));
	worker.ledger->board[0] = worker_top(&worker);

	test_ok(bp_alloc(worker.pool, 4000, &buf));
	test_ok(bp_release(worker.pool, buf.handle));
	return raise(SIGSTOP);
}

CRASH_TEST(test_all_of_a_killed_client_comes_back)
{
	struct worker heir;

	fixture->size = "1G";
	fixture_start(fixture);
	worker_init(&heir, fixture, test_connect(fixture->daemon), 0);
	for (size_t i = 0; i < LEDGER_SHOWN; i++) {
		test_true(worker_alloc(&heir, (size_t)100 << 5 * i));
		ledger_of(fixture)->shown[i] = worker_top(&heir);
	}
	test_ok(bp_trim(heir.pool));

	const pid_t pid = test_fork(hoard_and_stop, fixture);
	test_true(test_await_stop(pid));
	test_true(worker_retain(&heir, ledger_of(fixture)->board[0]));
	test_equal(test_stats(heir.pool).live_buffers, N_HOARDED + LEDGER_SHOWN + 4);
	test_equal(fixture_count_threads(heir.pool), 2);

	/* Nobody asks the daemon for anything. */
	test_kill(pid);
	fixture_await_clients(heir.pool, 1);
	test_equal(test_stats(heir.pool).live_buffers, LEDGER_SHOWN + 3);
	test_eventually(test_stats(heir.pool).cached_bytes == 0);
	test_equal(fixture_count_threads(heir.pool), 1);
	test_check(fixture->daemon);

	test_equal(worker_receive(&heir, 2, 0), 1);
	test_true(worker_get(&heir, "bequest"));
	worker_remove(&heir, "bequest");
	worker_fini(&heir);
	test_equal(test_stats(heir.pool).live_buffers, 0);
	test_eventually(bp_trim(heir.pool) == 0 &&
			test_stats(heir.pool).committed_bytes <= FIXTURE_CHUNK_BYTES);
	bp_close(heir.pool);
}

static int connect_and_die(void *fixture)
{
	struct bp_buf buf;

	test_ok(bp_alloc(fixture_connect(fixture), 100, &buf));
	return raise(SIGKILL);
}

/* Reading a hole of a memfd fills it, so a sweep over the whole budget would show in its size. */
CRASH_TEST(test_sweep_visits_only_what_is_in_use)
{
	struct stat before, after;

	fixture->size = "4G";
	fixture_start(fixture);

	bp_pool *pool = test_connect(fixture->daemon);
	test_ok(fstat(fixture->region_fd, &before));
	test_true(fixture_reap(test_fork(connect_and_die, fixture)));
	fixture_await_clients(pool, 1);
	test_ok(fstat(fixture->region_fd, &after));

	test_equal(test_stats(pool).live_buffers, 0);
	test_true((uint64_t)after.st_blocks * 512 < (uint64_t)before.st_blocks * 512 + BP_MIB);
	bp_close(pool);
}
