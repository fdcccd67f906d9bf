/*
 * Dying, and stopping, at every kill point in turn.
 *
 * A scene is first played to its end under a census, which lists the points of the program and
 * counts the passes of each. It is then played again for several passes of each point, spread from
 * the first to the last; $BUFPOOL_TEST_PASSES says how many.
 */
#include <signal.h>
#include <stdio.h>

#include "tests/crash/cases.h"
#include "tests/crash/census.h"
#include "tests/crash/tour.h"
#include "tests/crash/witness.h"

/* The daemon's timer makes runs differ a little, so a pass that was counted may not come. */
#define TRIES_MAX 20U

struct trial {
	struct stage *stage;
	struct actor witness;
	uint64_t seed;
	char census_path[STAGE_PATH_BYTES];
	const char *point; /* NULL to take the census */
	unsigned n_skips;
	int signal;
};

/* Plays a scene once and checks its outcome; whether the point was reached. */
typedef bool scene_fn(struct trial *trial);

static int tour_as_victim(void *argument)
{
	const struct trial *trial = argument;

	if (trial->point)
		bp_kill_point_arm(trial->point, trial->n_skips, trial->signal);
	else
		census_start(trial->census_path);
	tour_run(&(struct tour){ trial->stage, trial->seed, .repairs = true });
	return EXIT_SUCCESS;
}

static bool kill_client(struct trial *trial)
{
	witness_prepare(&trial->witness);
	trial->signal = SIGKILL;

	const bool reached = stage_reap(test_fork(tour_as_victim, trial));
	test_ok(kill(trial->stage->daemon->pid, SIGCONT));
	witness_conclude(&trial->witness, trial->stage);
	return reached;
}

/* A new client has no cache to live on, and may be bound to the arena that is locked. */
static int allocate_afresh(void *argument)
{
	const struct trial *trial = argument;
	struct actor actor = { .pool = test_connect(trial->stage->daemon),
			       .ledger = trial->stage->ledger };

	for (size_t size = ACTOR_SIZE_MIN; size <= 2 * STAGE_CHUNK_BYTES; size *= 4)
		test_true(actor_alloc(&actor, size));
	actor_release_all(&actor);
	return EXIT_SUCCESS;
}

static bool stop_client(struct trial *trial)
{
	bp_pool *pool = trial->witness.pool;

	witness_prepare(&trial->witness);
	trial->signal = SIGSTOP;

	const pid_t victim = test_fork(tour_as_victim, trial);
	const bool reached = stage_await_stop(victim);
	if (reached) {
		test_ok(kill(trial->stage->daemon->pid, SIGCONT));
		witness_work(&trial->witness);
		test_join(test_fork(allocate_afresh, trial));
		test_ok(bp_trim(pool));
		test_ok(bp_pool_settle(pool));
		test_true(stage_count_clients(pool) > 1);
		test_ok(kill(victim, SIGCONT));
	}
	test_join(victim);
	test_equal(witness_conclude(&trial->witness, trial->stage), 0);
	return reached;
}

/*
 * Replaces the daemon by one that is armed, for as long as the client runs. Whatever ends the
 * armed one, the release build takes over.
 */
static bool arm_daemon_for(struct trial *trial, int (*client)(void *trial))
{
	struct stage *stage = trial->stage;
	char setting[STAGE_PATH_BYTES + 32];

	if (trial->point)
		(void)snprintf(setting, sizeof(setting), "BUFPOOL_KILL_AT=%s:%u", trial->point,
			       trial->n_skips);
	else
		(void)snprintf(setting, sizeof(setting), "BUFPOOL_KILL_CENSUS=%s",
			       trial->census_path);
	stage_launch(stage, setting);

	const pid_t pid = test_fork(client, trial);
	const bool reached = stage_await_end() == stage->daemon->pid;
	stage_kill(stage);
	stage_start(stage);
	test_join(pid);
	return reached;
}

static int tour_as_survivor(void *argument)
{
	const struct trial *trial = argument;

	tour_run(&(struct tour){ trial->stage, trial->seed, .repairs = false });
	return EXIT_SUCCESS;
}

static bool kill_daemon(struct trial *trial)
{
	witness_prepare(&trial->witness);
	stage_kill(trial->stage);

	const bool reached = arm_daemon_for(trial, tour_as_survivor);
	witness_conclude(&trial->witness, trial->stage);
	return reached;
}

static int attach_twice(void *argument)
{
	const struct trial *trial = argument;
	bp_pool *pool = stage_connect(trial->stage);

	/* Without its socket, a client attaches again as it does after a restart. */
	closefrom(STDERR_FILENO + 1);
	test_ok(bp_pool_settle(pool));
	bp_close(pool);
	return EXIT_SUCCESS;
}

static bool kill_new_daemon(struct trial *trial)
{
	struct stage *stage = trial->stage;
	const bool reached = arm_daemon_for(trial, attach_twice);
	bp_pool *pool = test_connect(stage->daemon);

	stage_await_clients(pool, 1);
	test_check(stage->daemon);
	stage_assert_empty(pool);
	bp_close(pool);
	stage_kill(stage);
	test_ok(unlink(stage->backing_file));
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
	return stage_teardown(state);
}

/* Adds to `signalled` how often a process signalled itself at each point of its program. */
static void play_everywhere(struct trial *trial, scene_fn *scene, const char *who,
			    unsigned default_n_passes, struct census *signalled)
{
	const unsigned n_wanted =
		cases_number("BUFPOOL_TEST_PASSES", CASES_USUALLY(default_n_passes, 1));
	unsigned n_points = 0, n_signals = 0;
	struct census census;

	stage_path(trial->stage, "census", trial->census_path);
	trial->point = NULL;
	test_true(!scene(trial));
	census_collect(trial->census_path, &census);

	for (size_t i = 0; i < census.n_points; i++) {
		const struct census_point *point = &census.points[i];
		const unsigned n = BP_MIN(point->n_passes, n_wanted);
		unsigned n_reached = 0;

		for (unsigned j = 0; j < n; j++)
			n_reached += play_at(trial, scene, point->name,
					     j * (point->n_passes - 1) / BP_MAX(n - 1, 1));
		for (unsigned j = 0; n > 0 && n_reached == 0 && j < TRIES_MAX; j++)
			n_reached += play_at(trial, scene, point->name, 0);
		census_find(signalled, point->name)->n_passes += n_reached;
		n_points += n_reached > 0;
		n_signals += n_reached;
	}
	running[0] = '\0';
	(void)printf("%s %u times, at %u points\n", who, n_signals, n_points);
}

static void begin(struct trial *trial, struct stage *stage)
{
	*trial = (struct trial){ .stage = stage, .seed = test_seed() };
	stage_start(stage);
	actor_init(&trial->witness, stage, test_connect(stage->daemon), 0);
}

static void assert_all_reached(const struct census *signalled)
{
	unsigned n_missed = 0;

	for (size_t i = 0; i < signalled->n_points; i++) {
		if (signalled->points[i].n_passes == 0) {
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
	struct census signalled = { 0 };
	struct trial trial;

	begin(&trial, *state);
	play_everywhere(&trial, kill_client, "a client died", 4, &signalled);
	play_everywhere(&trial, kill_daemon, "the daemon died", 3, &signalled);
	bp_close(trial.witness.pool);

	stage_kill(trial.stage);
	bp_closep(&trial.stage->region_fd);
	stage_path(trial.stage, "region", trial.stage->backing_file);
	play_everywhere(&trial, kill_new_daemon, "the daemon of a new file died", 1, &signalled);
	assert_all_reached(&signalled);
}

void test_stop_at_every_point_stalls_nobody(void **state)
{
	struct census signalled = { 0 };
	struct trial trial;

	begin(&trial, *state);
	play_everywhere(&trial, stop_client, "a client stopped", 2, &signalled);
	bp_close(trial.witness.pool);

	test_true(census_find(&signalled, "arena.locked")->n_passes > 0);
	test_true(census_find(&signalled, "repair.cleared")->n_passes > 0);
	test_true(census_find(&signalled, "send.ticketed")->n_passes > 0);
	test_true(census_find(&signalled, "receive.taken")->n_passes > 0);
}
