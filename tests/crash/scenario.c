#include "tests/crash/scenario.h"

#include <pthread.h>
#include <signal.h>

#include "shm/alloc/reclaim.h"
#include "tests/crash/checker.h"
#include "tests/crash/scenario-memory.h"
#include "tests/kill/coverage.h"

#define RANDOM_STEPS 150U

/* Subpages fill and empty, and chunks rise through the lists and fall out of them. */
static void use_memory(struct worker *worker)
{
	worker_alloc_all(worker, WORKER_SIZE_MIN, 2);
	worker_alloc_all(worker, 2048, 7);
	worker_alloc_all(worker, FIXTURE_CHUNK_BYTES / 4, 6);
	worker_alloc_all(worker, FIXTURE_CHUNK_BYTES, 2);
	worker_alloc_all(worker, 2 * FIXTURE_CHUNK_BYTES + 1, 1);
	worker_release_all(worker);
	test_ok(bp_trim(worker->pool));
}

/* Others hold buffers, so the whole budget never comes. */
static void wait_for_room(struct worker *worker)
{
	const size_t size = test_stats(worker->pool).size_bytes;
	struct bp_buf buf;

	worker_alloc_all(worker, 100, 1);
	test_equal(bp_alloc_wait(worker->pool, size, &buf, 1), -ETIMEDOUT);
	worker_release_all(worker);
}

static void share(struct worker *worker)
{
	for (size_t i = 0; i < LEDGER_SHOWN; i++)
		test_true(worker_retain(worker, worker->ledger->shown[i]));
	test_true(worker_retain(worker, worker_top(worker)));
	test_true(worker_get(worker, CHECKER_KEPT_NAME));
	worker_release_all(worker);
}

static void pass_messages(struct worker *worker)
{
	while (worker_receive(worker, 2, 1))
		worker_release_all(worker);

	worker_alloc_all(worker, 200, 3);
	test_true(worker_retain(worker, worker_top(worker)));
	test_true(worker_retain(worker, worker->ledger->shown[0]));
	while (worker->n_cards > 0)
		test_true(worker_send(worker, 2) > 0);
	worker_receive(worker, 2, 0);
	worker_release_all(worker);

	/* Two of any three buffers in a row travel whole, and so in a batch. */
	while (worker_receive(worker, 4, 0))
		worker_release_all(worker);
	worker_alloc_all(worker, 200, 4);
	while (worker->n_cards > 0)
		test_true(worker_send(worker, 4) > 0);
	while (worker_receive(worker, 4, 0))
		worker_release_all(worker);
}

static void change_names(struct worker *worker)
{
	worker_alloc_all(worker, 600, 4);
	worker_put(worker, "new");
	worker_put(worker, WORKER_LASTING_NAME);
	test_true(worker_retain(worker, worker_top(worker)));
	worker_put(worker, WORKER_LASTING_NAME);
	worker_remove(worker, "new");
	worker_waste(worker);
	worker_waste(worker);
	worker_remove_waste(worker);
}

static void track_leaks(const struct fixture *fixture)
{
	struct bp_buf buf;

	setenv("BUFPOOL_LEAKS", "full", 1);

	bp_pool *pool = fixture_connect(fixture);
	unsetenv("BUFPOOL_LEAKS");
	test_ok(bp_alloc(pool, 100, &buf));
	bp_close(pool);
}

/* The thread's exit empties its cache. */
static void *call_randomly(void *worker)
{
	for (unsigned i = 0; i < RANDOM_STEPS; i++)
		worker_call_randomly(worker);
	worker_release_all(worker);
	return NULL;
}

static void cut_new_subpage(struct worker *worker)
{
	worker_alloc(worker, 496);
}

static void replace_name(struct worker *worker)
{
	worker_put(worker, WORKER_LASTING_NAME);
}

/* Another client, which dies half-way through its action, with a lock and a full hand. */
struct accident {
	const char *point;
	void (*action)(struct worker *worker);
	const struct scenario *scenario;
};

static int die_at_point(void *argument)
{
	const struct accident *accident = argument;
	const struct fixture *fixture = accident->scenario->fixture;
	struct worker worker;

	coverage_stop();
	bp_kill_point_arm("", 0, SIGKILL);
	worker_init(&worker, fixture, fixture_connect(fixture), 0);
	worker_alloc_all(&worker, FIXTURE_CHUNK_BYTES + 1, 1);
	test_true(worker_retain(&worker, worker.ledger->shown[1]));
	worker_alloc_all(&worker, 2048, 3);
	worker_alloc_all(&worker, 32, 3);
	worker_waste(&worker);

	/*
	 * A daemon that is still sweeping the last accident could be stopped with the table lock.
	 */
	if (accident->scenario->repairs) {
		test_ok(bp_pool_await_sweep(worker.pool));
		test_ok(kill(fixture->daemon->pid, SIGSTOP));
	}
	bp_kill_point_arm(accident->point, 0, SIGKILL);
	accident->action(&worker);
	return EXIT_SUCCESS;
}

static void outlive(struct worker *worker, struct accident accident)
{
	worker_alloc_all(worker, 700, 1);
	test_true(fixture_reap(test_fork(die_at_point, &accident)));
	if (!accident.scenario->repairs)
		test_ok(bp_pool_await_sweep(worker->pool));
	bp_reclaim(&worker->pool->region, BP_WAIT_BRIEF);
	replace_name(worker);
	if (accident.scenario->repairs)
		test_ok(kill(accident.scenario->fixture->daemon->pid, SIGCONT));
}

void scenario_run(const struct scenario *scenario)
{
	bp_pool *pool = fixture_connect(scenario->fixture);
	struct worker worker;
	pthread_t thread;

	worker_init(&worker, scenario->fixture, pool, scenario->seed);
	use_memory(&worker);
	scenario_memory(&worker, !scenario->repairs);
	wait_for_room(&worker);
	share(&worker);
	pass_messages(&worker);
	change_names(&worker);
	scenario_caches(&worker, scenario->fixture);
	track_leaks(scenario->fixture);
	test_ok(pthread_create(&thread, NULL, call_randomly, &worker));
	test_ok(pthread_join(thread, NULL));

	outlive(&worker, (struct accident){ "slot.taken", cut_new_subpage, scenario });
	outlive(&worker, (struct accident){ "name.old_marked", replace_name, scenario });
	outlive(&worker, (struct accident){ "channel.removed", worker_remove_waste, scenario });
	bp_close(pool);
}
