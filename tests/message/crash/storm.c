/* A storm of kills on clients that use endpoints in every role. */
#include <inttypes.h>
#include <stdio.h>

#include "tests/kill/storm.h"
#include "tests/message/crash/ring.h"

#define KILLS_PER_ROUND 150U

struct witness {
	struct verifier verifier;
	struct ring ring;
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
	const struct witness *witness = storm->context;
	struct driver drivers[2] = { verifier_new_driver(&witness->verifier, storm->seed) };
	pthread_t thread;

	drivers[1] = drivers[0];
	drivers[1].random = ~storm->seed;
	if (storm->seed & 1 << 30)
		test_ok(pthread_create(&thread, NULL, act_for_ever, &drivers[1]));
	storm_die_in(1 + storm->seed % STORM_LIFE_NS_MAX);
	act_for_ever(&drivers[0]);
	return EXIT_FAILURE;
}

/* Its ring outlives it until the end of the round. */
static int be_lingering_victim(void *argument)
{
	const struct storm *storm = argument;
	struct witness *witness = storm->context;
	struct driver driver = verifier_new_driver(&witness->verifier, storm->seed);

	ring_open(&witness->ring, driver.pool);
	storm_die_in(1 + storm->seed % STORM_LIFE_NS_MAX);
	for (unsigned i = 0;; i++) {
		driver_act_randomly(&driver);
		if (i % 64 == 0)
			ring_read_into_job(&witness->ring, &driver);
	}
	return EXIT_FAILURE;
}

/* The verifier keeps the topic moving. */
static bool read_topic(void *witness)
{
	return verifier_read(&((struct witness *)witness)->verifier);
}

/* A channel that a client of 0.1 has created is not temporary. */
static void remove_old_channels(bp_pool *pool)
{
	bp_channel_remove(pool, BRIEF_CHANNEL);
	bp_channel_remove(pool, BRIEF_TOPIC);
}

static void run_round(struct storm *storm)
{
	struct witness *witness = storm->context;
	bp_pool *pool = witness->verifier.driver.pool;
	/* Not every round has one, since it holds the topic up until it is swept. */
	const bool lingers = storm->n_kills / KILLS_PER_ROUND % 3 == 1;

	if (lingers)
		storm_fork(storm, be_lingering_victim);
	storm_kill(storm, lingers);
	bp_close(fixture_connect(storm->fixture));
	if (lingers) {
		ring_await_early_sweep(pool);
		verifier_work(&witness->verifier);
		ring_end(&witness->ring);
	}
	fixture_await_clients(pool, 1);
	if (storm->n_old_victims > 0)
		remove_old_channels(pool);
	verifier_conclude(&witness->verifier);
}

KILL_TEST(test_storm_of_kills_loses_no_message)
{
	struct witness witness;
	struct storm storm = {
		.fixture = fixture,
		.context = &witness,
		.kills_per_round = KILLS_PER_ROUND,
		.victims_per_old_one = 3,
		.run_round = run_round,
		.be_victim = be_victim,
		.meanwhile = read_topic,
	};

	/* Chunks go back to the kernel all the time. */
	fixture->decay = "5ms";
	verifier_start(&witness.verifier, fixture);
	ring_init(&witness.ring);
	storm_run(&storm, 900);

	const struct journal *journal = fixture->record;
	(void)printf("%" PRIu64 " jobs (%" PRIu64 " deliveries more), %" PRIu64
		     " messages published, %" PRIu64 " replies, %" PRIu64 " rounds of shedding\n",
		     witness.verifier.n_jobs, journal->n_redeliveries, witness.verifier.n_published,
		     journal->n_replies, journal->n_sheds);
	ring_fini(&witness.ring);
	verifier_stop(&witness.verifier);
}
