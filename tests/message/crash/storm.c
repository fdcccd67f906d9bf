/*
 * A storm of kills at random instructions, as in tests/crash/storm.c, on clients that use endpoints
 * in every role. $BUFPOOL_TEST_OLD_VICTIM names a program of an earlier release to replace some.
 */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>

#include "tests/message/crash/cases.h"
#include "tests/message/crash/ring.h"

#define N_VICTIMS 3U /* at a time */
#define KILLS_PER_ROUND 150U
#define KILLS_PER_DAEMON 50U /* on average */
#define VICTIMS_PER_OLD_ONE 3U
#define LIFE_NS_MAX (2 * BP_NS_PER_MS)

struct storm {
	struct verifier verifier;
	struct ring ring;
	uint64_t random;
	uint64_t seed; /* of the next child */
	unsigned n_kills, n_daemon_kills, n_old_victims;
};

static void *act_for_ever(void *driver)
{
	for (;;)
		driver_act_randomly(driver);
	return NULL;
}

static int be_victim(void *argument)
{
	const struct storm *storm = argument;
	struct driver drivers[2] = { verifier_new_driver(&storm->verifier, storm->seed) };
	pthread_t thread;

	drivers[1] = drivers[0];
	drivers[1].random = ~storm->seed;
	if (storm->seed & 1 << 30)
		test_ok(pthread_create(&thread, NULL, act_for_ever, &drivers[1]));
	fixture_die_in(1 + storm->seed % LIFE_NS_MAX);
	act_for_ever(&drivers[0]);
	return EXIT_FAILURE;
}

/* Its ring outlives it until the end of the round. */
static int be_lingering_victim(void *argument)
{
	struct storm *storm = argument;
	struct driver driver = verifier_new_driver(&storm->verifier, storm->seed);

	ring_open(&storm->ring, driver.pool);
	fixture_die_in(1 + storm->seed % LIFE_NS_MAX);
	for (unsigned i = 0;; i++) {
		driver_act_randomly(&driver);
		if (i % 64 == 0)
			ring_read_into_job(&storm->ring, &driver);
	}
	return EXIT_FAILURE;
}

static int be_old_victim(void *argument)
{
	const struct storm *storm = argument;

	return fixture_exec_old_victim(storm->verifier.fixture, storm->verifier.journal_fd,
				       storm->seed, 1 + storm->seed % LIFE_NS_MAX);
}

static void start_victim(struct storm *storm)
{
	const bool old = getenv("BUFPOOL_TEST_OLD_VICTIM") &&
			 test_random(&storm->random) % VICTIMS_PER_OLD_ONE == 0;

	storm->seed = test_random(&storm->random);
	storm->n_old_victims += old;
	test_fork(old ? be_old_victim : be_victim, storm);
}

/* The verifier keeps the topic moving until a child has ended. */
static pid_t await_death(struct storm *storm)
{
	siginfo_t info = { 0 };

	while (waitid(P_ALL, 0, &info, WEXITED | WNOWAIT | WNOHANG) == 0 && !info.si_pid)
		if (!verifier_read(&storm->verifier))
			bp_pause_ns(20000);
	return info.si_pid;
}

/* A channel that a client of 0.1 has created is not temporary. */
static void remove_old_channels(bp_pool *pool)
{
	bp_channel_remove(pool, BRIEF_CHANNEL);
	bp_channel_remove(pool, BRIEF_TOPIC);
}

static void run_round(struct storm *storm, unsigned n_kills)
{
	struct fixture *fixture = storm->verifier.fixture;
	/* Not every round has one, since it holds the topic up until it is swept. */
	const bool lingers = storm->n_kills / KILLS_PER_ROUND % 3 == 1;

	storm->seed = test_random(&storm->random);
	if (lingers)
		test_fork(be_lingering_victim, storm);
	for (unsigned n_started = lingers, n_dead = 0; n_dead < n_kills; n_dead++) {
		for (; n_started < BP_MIN(n_kills, n_dead + N_VICTIMS); n_started++)
			start_victim(storm);

		const pid_t pid = await_death(storm);
		test_true(pid > 0 && fixture_reap(pid) && pid != fixture->daemon->pid);
		storm->n_kills++;
		if (test_random(&storm->random) % KILLS_PER_DAEMON == 0) {
			fixture_kill(fixture);
			fixture_launch(fixture, NULL);
			storm->n_daemon_kills++;
		}
	}
	bp_close(fixture_connect(fixture));
	if (lingers) {
		ring_await_early_sweep(storm->verifier.driver.pool);
		verifier_work(&storm->verifier);
		ring_end(&storm->ring);
	}
	fixture_await_clients(storm->verifier.driver.pool, 1);
	if (storm->n_old_victims > 0)
		remove_old_channels(storm->verifier.driver.pool);
	verifier_conclude(&storm->verifier);
}

void test_storm_of_kills_loses_no_message(void **state)
{
	const unsigned n_kills =
		cases_number("BUFPOOL_TEST_KILLS", CASES_USUALLY(900, KILLS_PER_ROUND));
	struct storm storm = { .random = test_seed() };
	struct fixture *fixture = *state;

	/* Chunks go back to the kernel all the time. */
	fixture->decay = "5ms";
	verifier_start(&storm.verifier, fixture);
	ring_init(&storm.ring);
	while (storm.n_kills < n_kills) {
		test_restart_alarm();
		run_round(&storm, BP_MIN(KILLS_PER_ROUND, n_kills - storm.n_kills));
	}

	const struct journal *journal = storm.verifier.driver.journal;
	(void)printf("%u kills of clients and %u of the daemon; %" PRIu64 " jobs (%" PRIu64
		     " deliveries more), %" PRIu64 " messages published, %" PRIu64
		     " replies, %" PRIu64 " rounds of shedding\n",
		     storm.n_kills, storm.n_daemon_kills, storm.verifier.n_jobs,
		     journal->n_redeliveries, storm.verifier.n_published, journal->n_replies,
		     journal->n_sheds);
	if (storm.n_old_victims > 0)
		(void)printf("%u of the victims ran the earlier release\n", storm.n_old_victims);
	ring_fini(&storm.ring);
	verifier_stop(&storm.verifier);
}
