/*
 * A storm of kills at random instructions. Each victim sets a timer that sends it SIGKILL, so the
 * kill lands in the middle of its work however busy the machine is. The seed fixes what each
 * process tries and when it dies, but not how they interleave.
 *
 * $BUFPOOL_TEST_OLD_VICTIM names a program of an earlier release that replaces some victims.
 */
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>

#include "shm/region/memory-table.h"
#include "tests/crash/cases.h"
#include "tests/crash/checker.h"

#define N_VICTIMS 3U /* at a time */
#define KILLS_PER_ROUND 250U
#define KILLS_PER_DAEMON 50U /* on average */
#define VICTIMS_PER_OLD_ONE 4U /* so that old clients come and go all the time */
#define BALLAST_BYTES BP_MIB /* half of the pool */
#define LIFE_NS_MAX (2 * BP_NS_PER_MS)

struct storm {
	struct fixture *fixture;
	uint64_t random;
	uint64_t seed; /* of the next child */
	unsigned n_kills, n_daemon_kills, n_old_victims;
};

static void *work_for_ever(void *worker)
{
	for (;;)
		worker_call_randomly(worker);
	return NULL;
}

static int be_victim(void *argument)
{
	const struct storm *storm = argument;
	uint64_t random = storm->seed;
	const uint64_t life_ns = 1 + test_random(&random) % LIFE_NS_MAX;
	const bool dies_attaching = test_random(&random) % 16 == 0;
	struct worker workers[2];
	pthread_t thread;

	if (dies_attaching)
		fixture_die_in(1 + life_ns / 8);

	bp_pool *pool = fixture_connect(storm->fixture);
	for (size_t i = 0; i < BP_ARRAY_SIZE(workers); i++)
		worker_init(&workers[i], storm->fixture, pool, test_random(&random));
	if (test_random(&random) % 2)
		test_ok(pthread_create(&thread, NULL, work_for_ever, &workers[1]));
	if (!dies_attaching)
		fixture_die_in(life_ns);
	work_for_ever(&workers[0]);
	return EXIT_FAILURE;
}

static int be_old_victim(void *argument)
{
	const struct storm *storm = argument;

	return fixture_exec_old_victim(storm->fixture, storm->fixture->ledger_fd, storm->seed,
				       1 + storm->seed % LIFE_NS_MAX);
}

/* It holds buffers across many deaths, and rests so that the victims get the processors. */
static int be_survivor(void *argument)
{
	const struct storm *storm = argument;
	struct worker worker;

	worker_init(&worker, storm->fixture, fixture_connect(storm->fixture), storm->seed);
	while (!worker.ledger->closing) {
		for (unsigned i = 0; i < 100; i++)
			worker_call_randomly(&worker);
		usleep(200);
	}
	worker_fini(&worker);
	bp_close(worker.pool);
	return EXIT_SUCCESS;
}

static pid_t start(struct storm *storm, int (*role)(void *storm))
{
	storm->seed = test_random(&storm->random);
	return test_fork(role, storm);
}

static void start_victim(struct storm *storm)
{
	const bool old = getenv("BUFPOOL_TEST_OLD_VICTIM") &&
			 test_random(&storm->random) % VICTIMS_PER_OLD_ONE == 0;

	storm->n_old_victims += old;
	start(storm, old ? be_old_victim : be_victim);
}

static void run_round(struct storm *storm, unsigned n_kills)
{
	const pid_t survivor = start(storm, be_survivor);

	for (unsigned n_started = 0, n_dead = 0; n_dead < n_kills; n_dead++) {
		for (; n_started < BP_MIN(n_kills, n_dead + N_VICTIMS); n_started++)
			start_victim(storm);

		const pid_t pid = fixture_await_end();
		test_true(fixture_reap(pid) && pid != survivor &&
			  pid != storm->fixture->daemon->pid);
		storm->n_kills++;
		if (test_random(&storm->random) % KILLS_PER_DAEMON == 0) {
			fixture_kill(storm->fixture);
			fixture_launch(storm->fixture, NULL);
			storm->n_daemon_kills++;
		}
	}
	storm->fixture->ledger->closing = true;
	test_join(survivor);
	bp_close(fixture_connect(storm->fixture));
}

void test_storm_of_kills_leaves_all_whole(void **state)
{
	const unsigned n_kills =
		cases_number("BUFPOOL_TEST_KILLS", CASES_USUALLY(2000, KILLS_PER_ROUND));
	struct storm storm = { .fixture = *state, .random = test_seed() };
	const struct ledger_totals *totals = &storm.fixture->ledger->totals;
	unsigned n_taken_along = 0;
	struct worker checker;

	/* Chunks go back to the kernel all the time. */
	storm.fixture->decay = "5ms";
	fixture_start(storm.fixture);
	worker_init(&checker, storm.fixture, test_connect(storm.fixture->daemon), 0);
	while (storm.n_kills < n_kills) {
		test_restart_alarm();
		checker_prepare(&checker);

		/* In every other round, memory is so short that it often runs out. */
		const bool scarce = storm.n_kills / KILLS_PER_ROUND % 2 == 0;
		test_true(worker_alloc(&checker, scarce ? BALLAST_BYTES : WORKER_SIZE_MIN));
		run_round(&storm, BP_MIN(KILLS_PER_ROUND, n_kills - storm.n_kills));
		worker_release(&checker);
		n_taken_along += checker_conclude(&checker, storm.fixture);
	}

	const struct bp_counters *counters = &checker.pool->region.header->counters;
	(void)printf("%u kills of clients and %u of the daemon; %" PRIu64 " allocations (%" PRIu64
		     " refused), %" PRIu64 " retains, %" PRIu64 " messages (%u died with their "
		     "receivers); %" PRIu64 " repairs, %" PRIu64 " chunks returned\n",
		     storm.n_kills, storm.n_daemon_kills, totals->n_allocations,
		     counters->n_failures, totals->n_retains, totals->n_messages, n_taken_along,
		     counters->n_repairs, counters->n_returns);
	const uint32_t n_punches = bp_memory_table(&checker.pool->region)->n_punches;
	(void)printf("%u punches of holes\n", n_punches);
	test_true(n_kills < 4 * KILLS_PER_ROUND || n_punches > 0);
	if (storm.n_old_victims > 0)
		(void)printf("%u of the victims ran the earlier release\n", storm.n_old_victims);
	test_true(n_kills < 4 * KILLS_PER_ROUND || counters->n_repairs > 0);
	bp_close(checker.pool);
}
