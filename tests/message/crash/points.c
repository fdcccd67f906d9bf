/* Dying, and stopping, at every kill point that endpoints pass. */
#include <signal.h>

#include "client/endpoint/endpoint.h"
#include "shm/share/queue-steps.h"
#include "tests/harness/raw.h"
#include "tests/kill/scenes.h"
#include "tests/message/crash/ring.h"

struct trial {
	struct verifier verifier;
	struct passes passes;
	struct ring ring;
	bool daemon_is_victim; /* in the scenes with a ring */
};

static void play_jobs(struct driver *driver)
{
	for (unsigned i = 0; i < 4; i++)
		driver_send(driver, i % 2, i / 2);
	while (driver_take(driver))
		;
	driver_acknowledge(driver);
	driver_return(driver);

	/* One job goes all the way to the dead-letter channel, and closing returns the rest. */
	for (unsigned i = 0; i < 5 && driver_take(driver); i++)
		driver_return(driver);
	driver_close(driver, DRIVER_WORKER);
}

/* More jobs come back than there are hints for. The channel is temporary, so they go with it. */
static void play_overflow(bp_pool *pool)
{
	bp_endpoint *sender = OPEN(pool, "many", BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	bp_endpoint *worker = OPEN(pool, "many", BP_WORKER);

	for (unsigned i = 0; i <= BP_RETURN_HINTS; i++) {
		struct bp_msg msg = make_msg(pool, 2);

		msg.deliveries = 1;
		test_ok(bp_endpoint_restore(sender, &msg, sizeof(msg)));
	}
	for (unsigned i = 0; i <= BP_RETURN_HINTS; i++)
		test_equal(get(pool, worker), 2);
	bp_endpoint_close(worker);
	bp_endpoint_close(sender);
}

static void play_topic(struct driver *driver)
{
	driver_end(driver, DRIVER_LOSSLESS);
	driver_end(driver, DRIVER_LOSSY);
	for (unsigned i = 0; i < 5; i++)
		driver_publish(driver, i % 2);
	while (driver_read(driver, DRIVER_LOSSLESS) | driver_read(driver, DRIVER_LOSSY))
		;
}

/* One reply is collected, one is cancelled when it is there, and one comes late. */
static void play_requests(struct driver *driver)
{
	driver_ask(driver);
	driver_serve(driver);
	driver_collect(driver);
	driver_ask(driver);
	driver_serve(driver);
	driver_cancel(driver);
	driver_ask(driver);
	driver_cancel(driver);
	driver_serve(driver);
	driver_ask(driver);
}

/* Replies come from the reserve, and more envelopes are in use than one word of the map has. */
static void play_crowded(struct driver *driver)
{
	bp_endpoint *sender = OPEN(driver->pool, "crowd", BP_SENDER, .flags = BP_OPEN_TEMPORARY);

	feign_crowding(driver->pool);
	driver_serve(driver);
	driver_collect(driver);
	play_requests(driver);
	for (unsigned i = 0; i < 2 * 64; i++)
		test_ok(put(driver->pool, sender, 1, 0));
	bp_endpoint_close(sender);
}

static void *disturb_often(void *argument)
{
	bp_endpoint *sender = argument;

	while (!sender->interrupted) {
		if (sender->member.destination.entry->turn.sender)
			bp_endpoint_interrupt(sender);
		bp_futex_disturb(bp_endpoint_sleepers(sender, BP_QUEUE_ROOM));
		bp_pause_ns(BP_NS_PER_MS / 2);
	}
	return NULL;
}

/* A sender is woken for nothing until it has taken the turn. */
static void play_turn(bp_pool *pool)
{
	bp_endpoint *sender =
		OPEN(pool, "full", BP_SENDER, .flags = BP_OPEN_TEMPORARY, .capacity = 1);
	pthread_t thread;

	test_ok(put(pool, sender, 1, 0));
	test_ok(pthread_create(&thread, NULL, disturb_often, sender));
	test_equal(put(pool, sender, 2, -1), -EINTR);
	test_ok(pthread_join(thread, NULL));
}

static int be_victim(void *argument)
{
	const struct trial *trial = argument;
	struct driver driver = verifier_new_driver(&trial->verifier, 1);

	scene_arm(&trial->passes);
	play_jobs(&driver);
	play_topic(&driver);
	play_requests(&driver);
	driver_use_brief(&driver, true);
	driver_use_brief(&driver, false);
	play_overflow(driver.pool);
	play_turn(driver.pool);
	play_crowded(&driver);
	bp_close(driver.pool);
	return EXIT_SUCCESS;
}

static bool kill_client(void *context)
{
	struct trial *trial = context;
	const bool reached = scene_kill_client(&trial->passes, be_victim);

	verifier_conclude(&trial->verifier);
	return reached;
}

/* An old client marks no returned job in the index, so the others walk the pool for them. */
static bool kill_client_beside_old(void *context)
{
	struct trial *trial = context;
	struct raw_client old;

	test_ok(raw_attach(trial->verifier.fixture->daemon, &old));

	const bool reached = scene_kill_client(&trial->passes, be_victim);
	raw_close(&old);
	verifier_conclude(&trial->verifier);
	return reached;
}

static void work_beside_victim(void *trial)
{
	verifier_work(&((struct trial *)trial)->verifier);
}

static bool stop_client(void *context)
{
	struct trial *trial = context;

	/* Opening would have to wait for a victim that is stopped with the table lock. */
	driver_end(&trial->verifier.driver, DRIVER_WORKER);

	const bool reached = scene_stop_client(&trial->passes, be_victim, work_beside_victim);
	verifier_conclude(&trial->verifier);
	return reached;
}

/* It dies with something of every kind for the sweep to do. */
static int leave_a_mess(void *argument)
{
	const struct trial *trial = argument;
	struct driver driver = verifier_new_driver(&trial->verifier, 1);

	put_all(driver.pool,
		OPEN(driver.pool, BRIEF_CHANNEL, BP_SENDER, .flags = BP_OPEN_TEMPORARY), 1, 2);
	take(OPEN(driver.pool, BRIEF_CHANNEL, BP_WORKER));
	OPEN(driver.pool, BRIEF_TOPIC, BP_SUBSCRIBER, .flags = BP_OPEN_TEMPORARY);
	put_all(driver.pool, OPEN(driver.pool, BRIEF_TOPIC, BP_PUBLISHER), 1, 2);
	for (unsigned i = 0; i < 3; i++)
		test_true(driver_send(&driver, i % 2, i / 2) && driver_take(&driver));
	driver_ask(&driver);
	driver_serve(&driver);
	driver_end(&driver, DRIVER_PUBLISHER);
	test_ok(kill(trial->verifier.fixture->daemon->pid, SIGKILL));
	bp_kill_point_arm("message.marked", 0, SIGKILL);
	driver_publish(&driver, true);
	return EXIT_FAILURE;
}

/* Ends once the armed daemon has swept, and has moved the three jobs into the ring. */
static int await_requeuing(void *argument)
{
	const struct trial *trial = argument;
	const struct verifier *verifier = &trial->verifier;
	bp_pool *pool = fixture_connect(verifier->fixture);
	struct bp_queue queue;

	test_ok(bp_channels_find(&pool->region, JOBS, &queue));
	test_eventually(bp_queue_look(&queue, queue.entry->head + 2, &(struct bp_staged){ 0 }));
	return EXIT_SUCCESS;
}

/* A client that states no capabilities, and has the channel of jobs open, is one of 0.1. */
static void attach_old_client(const struct trial *trial, struct raw_client *old)
{
	struct bp_queue queue;

	test_ok(raw_attach(trial->verifier.fixture->daemon, old));
	test_ok(bp_channels_find(&trial->verifier.driver.pool->region, JOBS, &queue));
	bp_bits_set(queue.entry->openers, bp_token_slot(old->token));
}

static bool kill_daemon(void *context)
{
	struct trial *trial = context;
	struct fixture *fixture = trial->verifier.fixture;
	struct raw_client old;

	attach_old_client(trial, &old);
	test_true(fixture_reap(test_fork(leave_a_mess, trial)));
	test_true(fixture_reap(fixture->daemon->pid));

	const bool reached =
		scene_kill_daemon(&trial->passes, trial->verifier.fixture, await_requeuing);
	raw_close(&old);
	verifier_conclude(&trial->verifier);
	return reached;
}

/*
 * It has two jobs and a subscription. Its ring outlives it, and may write one of the jobs.
 * Unless it is the victim itself, it leaves all that to the next daemon.
 */
static int leave_a_ring(void *argument)
{
	struct trial *trial = argument;
	struct driver driver = verifier_new_driver(&trial->verifier, 1);

	if (!trial->daemon_is_victim)
		scene_arm(&trial->passes);
	driver_end(&driver, DRIVER_LOSSLESS);
	test_true(driver_send(&driver, true, false) && driver_take(&driver));
	ring_open(&trial->ring, driver.pool);
	test_true(ring_read_into_job(&trial->ring, &driver));
	if (trial->daemon_is_victim)
		test_ok(kill(trial->verifier.fixture->daemon->pid, SIGKILL));
	return EXIT_SUCCESS;
}

static bool kill_client_with_ring(void *context)
{
	struct trial *trial = context;
	const bool reached = scene_kill_client(&trial->passes, leave_a_ring);

	ring_end(&trial->ring);
	verifier_conclude(&trial->verifier);
	return reached;
}

static int await_early_sweep(void *argument)
{
	const struct trial *trial = argument;
	bp_pool *pool = fixture_connect(trial->verifier.fixture);

	test_eventually(describe(pool, NEWS).info.n_openers == 2);
	test_eventually(bp_pool_await_sweep(pool) == 0);
	return EXIT_SUCCESS;
}

static bool kill_daemon_beside_ring(void *context)
{
	struct trial *trial = context;
	struct driver *driver = &trial->verifier.driver;

	trial->daemon_is_victim = true;
	test_join(test_fork(leave_a_ring, trial));
	test_true(fixture_reap(trial->verifier.fixture->daemon->pid));

	const bool reached =
		scene_kill_daemon(&trial->passes, trial->verifier.fixture, await_early_sweep);
	ring_await_early_sweep(driver->pool);
	test_true(driver_take(driver) && !driver_take(driver));
	driver_acknowledge(driver);
	ring_end(&trial->ring);
	verifier_conclude(&trial->verifier);
	return reached;
}

/* The allocator's points are the subject of tests/crash. */
static bool is_of_interest(const char *point)
{
	return PASSES_AMONG(point, "send.", "receive.", "channel.", "ref.") ||
	       passes_subject_of(point) == PASSES_MESSAGES;
}

static bool is_of_lingering(const char *point)
{
	return PASSES_AMONG(point, "linger.");
}

static bool is_of_refilling(const char *point)
{
	return PASSES_AMONG(point, "message.refilling");
}

KILL_TEST(test_death_at_every_point_loses_no_message)
{
	struct trial trial = {
		.passes = { .daemon = fixture->daemon, .context = &trial, .wants = is_of_interest }
	};

	verifier_start(&trial.verifier, fixture);
	passes_play(&trial.passes, kill_client, "a client died", 4);
	passes_play(&trial.passes, kill_daemon, "the daemon died", 2);

	trial.passes.wants = is_of_refilling;
	passes_play(&trial.passes, kill_client_beside_old, "a client died beside an old one", 2);

	trial.passes.wants = is_of_lingering;
	ring_init(&trial.ring);
	passes_play(&trial.passes, kill_client_with_ring, "a client with a ring died", 1);
	passes_play(&trial.passes, kill_daemon_beside_ring,
		    "the daemon died beside a lingering client", 1);
	ring_fini(&trial.ring);
	verifier_stop(&trial.verifier);
	passes_assert_reached(&trial.passes, PASSES_MESSAGES);
}

KILL_TEST(test_stop_at_every_point_holds_no_message_up)
{
	struct trial trial = {
		.passes = { .daemon = fixture->daemon, .context = &trial, .wants = is_of_interest }
	};

	verifier_start(&trial.verifier, fixture);
	passes_play(&trial.passes, stop_client, "a client stopped", 2);
	verifier_stop(&trial.verifier);
	test_true(passes_reached(&trial.passes, "message.marked"));
}
