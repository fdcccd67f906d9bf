/* Dying, and stopping, at every kill point in turn. */
#include <signal.h>
#include <string.h>

#include "tests/crash/checker.h"
#include "tests/crash/scenario-memory.h"
#include "tests/crash/scenario.h"
#include "tests/kill/scenes.h"

struct trial {
	struct fixture *fixture;
	struct worker checker;
	uint64_t seed;
	struct passes passes;
};

static int scenario_as_victim(void *argument)
{
	const struct trial *trial = argument;

	scene_arm(&trial->passes);
	scenario_run(&(struct scenario){ trial->fixture, trial->seed, .repairs = true });
	return EXIT_SUCCESS;
}

static bool kill_client(void *context)
{
	struct trial *trial = context;

	checker_prepare(&trial->checker);

	const bool reached = scene_kill_client(&trial->passes, scenario_as_victim);
	test_ok(kill(trial->fixture->daemon->pid, SIGCONT));
	checker_conclude(&trial->checker, trial->fixture);
	return reached;
}

/* A new client has no cache to live on, and may be bound to the arena that is locked. */
static int allocate_afresh(void *argument)
{
	const struct trial *trial = argument;
	struct worker worker = { .pool = test_connect(trial->fixture->daemon),
				 .ledger = ledger_of(trial->fixture) };

	for (size_t size = WORKER_SIZE_MIN; size <= 2 * FIXTURE_CHUNK_BYTES; size *= 4)
		test_true(worker_alloc(&worker, size));
	worker_release_all(&worker);
	return EXIT_SUCCESS;
}

static void work_beside_victim(void *context)
{
	struct trial *trial = context;
	bp_pool *pool = trial->checker.pool;

	test_ok(kill(trial->fixture->daemon->pid, SIGCONT));
	checker_work(&trial->checker);
	test_join(test_fork(allocate_afresh, trial));
	test_ok(bp_trim(pool));
	test_ok(bp_pool_await_sweep(pool));
	test_true(fixture_count_clients(pool) > 1);
}

static bool stop_client(void *context)
{
	struct trial *trial = context;

	checker_prepare(&trial->checker);

	const bool reached =
		scene_stop_client(&trial->passes, scenario_as_victim, work_beside_victim);
	test_equal(checker_conclude(&trial->checker, trial->fixture), 0);
	return reached;
}

static int scenario_as_survivor(void *argument)
{
	const struct trial *trial = argument;

	scenario_run(&(struct scenario){ trial->fixture, trial->seed, .repairs = false });
	return EXIT_SUCCESS;
}

static bool kill_daemon(void *context)
{
	struct trial *trial = context;

	checker_prepare(&trial->checker);
	fixture_kill(trial->fixture);

	const bool reached =
		scene_kill_daemon(&trial->passes, trial->fixture, scenario_as_survivor);
	checker_conclude(&trial->checker, trial->fixture);
	return reached;
}

static int lock_out(void *argument)
{
	scenario_lock_out(((const struct trial *)argument)->fixture);
	return EXIT_SUCCESS;
}

static bool kill_daemon_in_fallback(void *context)
{
	struct trial *trial = context;

	checker_prepare(&trial->checker);
	fixture_kill(trial->fixture);

	const bool reached = scene_kill_daemon(&trial->passes, trial->fixture, lock_out);
	checker_conclude(&trial->checker, trial->fixture);
	return reached;
}

static bool is_in_fallback(const char *point)
{
	return strstr(point, "fallback.") == point || strcmp(point, "take.cached") == 0 ||
	       strcmp(point, "chunk.adopted") == 0 || strcmp(point, "repair.chunk_cleared") == 0;
}

static int attach_twice(void *argument)
{
	const struct trial *trial = argument;
	bp_pool *pool = fixture_connect(trial->fixture);

	/* Without its socket, a client attaches again as it does after a restart. */
	closefrom(STDERR_FILENO + 1);
	test_ok(bp_pool_await_sweep(pool));
	scenario_use_whole_budget(pool, FIXTURE_PAGE_BYTES);
	bp_close(pool);
	return EXIT_SUCCESS;
}

static bool kill_new_daemon(void *context)
{
	struct trial *trial = context;
	struct fixture *fixture = trial->fixture;
	const bool reached = scene_kill_daemon(&trial->passes, trial->fixture, attach_twice);
	bp_pool *pool = test_connect(fixture->daemon);

	fixture_await_clients(pool, 1);
	test_check(fixture->daemon);
	fixture_assert_empty(pool);
	bp_close(pool);
	fixture_kill(fixture);
	if (fixture->backing_file[0])
		test_ok(unlink(fixture->backing_file));
	else
		bp_closep(&fixture->region_fd);
	return reached;
}

static bool is_partial_commit(const char *point)
{
	return strcmp(point, "commit.partial") == 0;
}

static void begin(struct trial *trial, struct fixture *fixture)
{
	*trial = (struct trial){ .fixture = fixture,
				 .seed = test_seed(),
				 .passes = { .daemon = fixture->daemon, .context = trial } };
	fixture_start(fixture);
	worker_init(&trial->checker, fixture, test_connect(fixture->daemon), 0);
}

CRASH_TEST(test_death_at_every_point_leaves_all_whole)
{
	struct trial trial;

	begin(&trial, fixture);
	passes_play(&trial.passes, kill_client, "a client died", 4);
	passes_play(&trial.passes, kill_daemon, "the daemon died", 3);
	trial.passes.wants = is_in_fallback;
	passes_play(&trial.passes, kill_daemon_in_fallback, "the daemon died in its own arena", 2);
	bp_close(trial.checker.pool);

	fixture_kill(trial.fixture);
	bp_closep(&trial.fixture->region_fd);
	trial.passes.wants = is_partial_commit;
	passes_play(&trial.passes, kill_new_daemon, "the daemon of a new memfd died", 1);
	trial.passes.wants = NULL;
	fixture_use_backing_file(trial.fixture);
	passes_play(&trial.passes, kill_new_daemon, "the daemon of a new file died", 1);
	passes_assert_reached(&trial.passes, PASSES_BUFFERS);
}

CRASH_TEST(test_stop_at_every_point_stalls_nobody)
{
	struct trial trial;

	begin(&trial, fixture);
	passes_play(&trial.passes, stop_client, "a client stopped", 2);
	bp_close(trial.checker.pool);

	test_true(passes_reached(&trial.passes, "arena.locked"));
	test_true(passes_reached(&trial.passes, "repair.cleared"));
	test_true(passes_reached(&trial.passes, "send.ticketed"));
	test_true(passes_reached(&trial.passes, "receive.taken"));
}
