/*
 * Dying, and stopping, at every kill point in turn.
 *
 * A scene is first played to its end under coverage counting, which lists the points of the program
 * and counts the passes of each. It is then played again for several passes of each point, spread
 * from the first to the last; $BUFPOOL_TEST_PASSES says how many.
 */
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "tests/crash/cases.h"
#include "tests/crash/checker.h"
#include "tests/crash/coverage.h"
#include "tests/crash/scenario.h"

/* The daemon's timer makes runs differ a little, so a pass that was counted may not come. */
#define TRIES_MAX 20U

struct trial {
	struct fixture *fixture;
	struct worker checker;
	uint64_t seed;
	char coverage_path[FIXTURE_PATH_BYTES];
	const char *point; /* NULL to take the coverage count */
	unsigned n_skips;
	int signal;
};

/* Plays a scene once and checks its outcome; whether the point was reached. */
typedef bool scene_fn(struct trial *trial);

static int scenario_as_victim(void *argument)
{
	const struct trial *trial = argument;

	if (trial->point)
		bp_kill_point_arm(trial->point, trial->n_skips, trial->signal);
	else
		coverage_start(trial->coverage_path);
	scenario_run(&(struct scenario){ trial->fixture, trial->seed, .repairs = true });
	return EXIT_SUCCESS;
}

static bool kill_client(struct trial *trial)
{
	checker_prepare(&trial->checker);
	trial->signal = SIGKILL;

	const bool reached = fixture_reap(test_fork(scenario_as_victim, trial));
	test_ok(kill(trial->fixture->daemon->pid, SIGCONT));
	checker_conclude(&trial->checker, trial->fixture);
	return reached;
}

/* A new client has no cache to live on, and may be bound to the arena that is locked. */
static int allocate_afresh(void *argument)
{
	const struct trial *trial = argument;
	struct worker worker = { .pool = test_connect(trial->fixture->daemon),
				 .ledger = trial->fixture->ledger };

	for (size_t size = WORKER_SIZE_MIN; size <= 2 * FIXTURE_CHUNK_BYTES; size *= 4)
		test_true(worker_alloc(&worker, size));
	worker_release_all(&worker);
	return EXIT_SUCCESS;
}

static bool stop_client(struct trial *trial)
{
	bp_pool *pool = trial->checker.pool;

	checker_prepare(&trial->checker);
	trial->signal = SIGSTOP;

	const pid_t victim = test_fork(scenario_as_victim, trial);
	const bool reached = fixture_await_stop(victim);
	if (reached) {
		test_ok(kill(trial->fixture->daemon->pid, SIGCONT));
		checker_work(&trial->checker);
		test_join(test_fork(allocate_afresh, trial));
		test_ok(bp_trim(pool));
		test_ok(bp_pool_settle(pool));
		test_true(fixture_count_clients(pool) > 1);
		test_ok(kill(victim, SIGCONT));
	}
	test_join(victim);
	test_equal(checker_conclude(&trial->checker, trial->fixture), 0);
	return reached;
}

/*
 * Replaces the daemon by one that is armed, for as long as the client runs. Whatever ends the
 * armed one, the release build takes over.
 */
static bool arm_daemon_for(struct trial *trial, int (*client)(void *trial))
{
	struct fixture *fixture = trial->fixture;
	char setting[FIXTURE_PATH_BYTES + 32];

	if (trial->point)
		(void)snprintf(setting, sizeof(setting), "BUFPOOL_KILL_AT=%s:%u", trial->point,
			       trial->n_skips);
	else
		(void)snprintf(setting, sizeof(setting), "BUFPOOL_KILL_COVERAGE=%s",
			       trial->coverage_path);
	fixture_launch(fixture, setting);

	const pid_t pid = test_fork(client, trial);
	const bool reached = fixture_await_end() == fixture->daemon->pid;
	fixture_kill(fixture);
	fixture_start(fixture);
	test_join(pid);
	return reached;
}

static int scenario_as_survivor(void *argument)
{
	const struct trial *trial = argument;

	scenario_run(&(struct scenario){ trial->fixture, trial->seed, .repairs = false });
	return EXIT_SUCCESS;
}

static bool kill_daemon(struct trial *trial)
{
	checker_prepare(&trial->checker);
	fixture_kill(trial->fixture);

	const bool reached = arm_daemon_for(trial, scenario_as_survivor);
	checker_conclude(&trial->checker, trial->fixture);
	return reached;
}

static int attach_twice(void *argument)
{
	const struct trial *trial = argument;
	bp_pool *pool = fixture_connect(trial->fixture);

	/* Without its socket, a client attaches again as it does after a restart. */
	closefrom(STDERR_FILENO + 1);
	test_ok(bp_pool_settle(pool));
	bp_close(pool);
	return EXIT_SUCCESS;
}

static bool kill_new_daemon(struct trial *trial)
{
	struct fixture *fixture = trial->fixture;
	const bool reached = arm_daemon_for(trial, attach_twice);
	bp_pool *pool = test_connect(fixture->daemon);

	fixture_await_clients(pool, 1);
	test_check(fixture->daemon);
	fixture_assert_empty(pool);
	bp_close(pool);
	fixture_kill(fixture);
	test_ok(unlink(fixture->backing_file));
	return reached;
}

/* Should the trial fail, the teardown tells which it was. */
static char running[128];

static bool play_at(struct trial *trial, scene_fn *scene, const char *point, unsigned n_skips)
{
	(void)snprintf(running, sizeof(running), "%s, pass %u", point, n_skips + 1);
	test_restart_alarm();
	trial->point = point;
	trial->n_skips = n_skips;
	return scene(trial);
}

int points_teardown(void **state)
{
	if (running[0])
		(void)printf("The point was %s.\n", running);
	running[0] = '\0';
	return fixture_teardown(state);
}

/* Adds to `signalled` how often a process signalled itself at each point of its program. */
static void play_everywhere(struct trial *trial, scene_fn *scene, const char *who,
			    unsigned default_n_passes, struct coverage *signalled)
{
	const unsigned n_wanted =
		cases_number("BUFPOOL_TEST_PASSES", CASES_USUALLY(default_n_passes, 1));
	unsigned n_points = 0, n_signals = 0;
	struct coverage coverage;

	fixture_path(trial->fixture, "coverage", trial->coverage_path);
	trial->point = NULL;
	test_true(!scene(trial));
	coverage_collect(trial->coverage_path, &coverage);

	for (size_t i = 0; i < coverage.n_points; i++) {
		const struct coverage_point *point = &coverage.points[i];
		const unsigned n = BP_MIN(point->n_passes, n_wanted);
		unsigned n_reached = 0;

		for (unsigned j = 0; j < n; j++)
			n_reached += play_at(trial, scene, point->name,
					     j * (point->n_passes - 1) / BP_MAX(n - 1, 1));
		for (unsigned j = 0; n > 0 && n_reached == 0 && j < TRIES_MAX; j++)
			n_reached += play_at(trial, scene, point->name, 0);
		coverage_find(signalled, point->name)->n_passes += n_reached;
		n_points += n_reached > 0;
		n_signals += n_reached;
	}
	running[0] = '\0';
	(void)printf("%s %u times, at %u points\n", who, n_signals, n_points);
}

static void begin(struct trial *trial, struct fixture *fixture)
{
	*trial = (struct trial){ .fixture = fixture, .seed = test_seed() };
	fixture_start(fixture);
	worker_init(&trial->checker, fixture, test_connect(fixture->daemon), 0);
}

static void assert_all_reached(const struct coverage *signalled)
{
	unsigned n_missed = 0;

	for (size_t i = 0; i < signalled->n_points; i++) {
		if (signalled->points[i].n_passes == 0 &&
		    strncmp(signalled->points[i].name, "message.", strlen("message.")) != 0) {
			(void)printf("never reached: %s\n", signalled->points[i].name);
			n_missed++;
		}
	}
	test_true(signalled->n_points > 0);
	test_equal(n_missed, 0);
	(void)printf("all %zu points were reached\n", signalled->n_points);
}

void test_death_at_every_point_leaves_all_whole(void **state)
{
	struct coverage signalled = { 0 };
	struct trial trial;

	begin(&trial, *state);
	play_everywhere(&trial, kill_client, "a client died", 4, &signalled);
	play_everywhere(&trial, kill_daemon, "the daemon died", 3, &signalled);
	bp_close(trial.checker.pool);

	fixture_kill(trial.fixture);
	bp_closep(&trial.fixture->region_fd);
	fixture_path(trial.fixture, "region", trial.fixture->backing_file);
	play_everywhere(&trial, kill_new_daemon, "the daemon of a new file died", 1, &signalled);
	assert_all_reached(&signalled);
}

void test_stop_at_every_point_stalls_nobody(void **state)
{
	struct coverage signalled = { 0 };
	struct trial trial;

	begin(&trial, *state);
	play_everywhere(&trial, stop_client, "a client stopped", 2, &signalled);
	bp_close(trial.checker.pool);

	test_true(coverage_find(&signalled, "arena.locked")->n_passes > 0);
	test_true(coverage_find(&signalled, "repair.cleared")->n_passes > 0);
	test_true(coverage_find(&signalled, "send.ticketed")->n_passes > 0);
	test_true(coverage_find(&signalled, "receive.taken")->n_passes > 0);
}
