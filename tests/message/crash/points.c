/* Dying, and stopping, at every kill point that endpoints pass. */
#include <signal.h>
#include <string.h>

#include "client/endpoint/endpoint.h"
#include "shm/share/queue-steps.h"
#include "tests/crash/passes.h"
#include "tests/daemon/raw.h"
#include "tests/message/crash/cases.h"
#include "tests/message/crash/witness.h"

struct trial {
	struct witness witness;
	struct passes passes;
};

static void play_jobs(struct actor *actor)
{
	for (unsigned i = 0; i < 4; i++)
		actor_send(actor, i % 2, i / 2);
	while (actor_take(actor))
		;
	actor_acknowledge(actor);
	actor_return(actor);

	/* One job goes all the way to the dead-letter channel, and closing returns the rest. */
	for (unsigned i = 0; i < 5 && actor_take(actor); i++)
		actor_return(actor);
	actor_close(actor, ACTOR_WORKER);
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

static void play_topic(struct actor *actor)
{
	actor_end(actor, ACTOR_LOSSLESS);
	actor_end(actor, ACTOR_LOSSY);
	for (unsigned i = 0; i < 5; i++)
		actor_publish(actor, i % 2);
	while (actor_read(actor, ACTOR_LOSSLESS) | actor_read(actor, ACTOR_LOSSY))
		;
}

/* One reply is collected, one is cancelled when it is there, and one comes late. */
static void play_requests(struct actor *actor)
{
	actor_ask(actor);
	actor_serve(actor);
	actor_collect(actor);
	actor_ask(actor);
	actor_serve(actor);
	actor_cancel(actor);
	actor_ask(actor);
	actor_cancel(actor);
	actor_serve(actor);
	actor_ask(actor);
}

static void *disturb_often(void *argument)
{
	bp_endpoint *sender = argument;

	while (!sender->interrupted) {
		if (bp_endpoint_queue(sender)->entry->turn.holder)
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
	struct actor actor = witness_recruit(&trial->witness, 1);

	passes_arm(&trial->passes);
	play_jobs(&actor);
	play_topic(&actor);
	play_requests(&actor);
	actor_use_brief(&actor, true);
	actor_use_brief(&actor, false);
	play_overflow(actor.pool);
	play_turn(actor.pool);
	bp_close(actor.pool);
	return EXIT_SUCCESS;
}

static bool kill_client(void *context)
{
	struct trial *trial = context;

	trial->passes.signal = SIGKILL;

	const bool reached = fixture_reap(test_fork(be_victim, trial));
	witness_conclude(&trial->witness, 1);
	return reached;
}

static bool stop_client(void *context)
{
	struct trial *trial = context;

	/* Opening would have to wait for a victim that is stopped with the table lock. */
	actor_end(&trial->witness.actor, ACTOR_WORKER);
	trial->passes.signal = SIGSTOP;

	const pid_t victim = test_fork(be_victim, trial);
	const bool reached = fixture_await_stop(victim);
	if (reached) {
		witness_work(&trial->witness);
		test_ok(kill(victim, SIGCONT));
	}
	test_join(victim);
	witness_conclude(&trial->witness, 1);
	return reached;
}

/* It dies with something of every kind for the sweep to do. */
static int leave_a_mess(void *argument)
{
	const struct trial *trial = argument;
	struct actor actor = witness_recruit(&trial->witness, 1);

	put_all(actor.pool, OPEN(actor.pool, BRIEF_CHANNEL, BP_SENDER, .flags = BP_OPEN_TEMPORARY),
		1, 2);
	take(OPEN(actor.pool, BRIEF_CHANNEL, BP_WORKER));
	OPEN(actor.pool, BRIEF_TOPIC, BP_SUBSCRIBER, .flags = BP_OPEN_TEMPORARY);
	put_all(actor.pool, OPEN(actor.pool, BRIEF_TOPIC, BP_PUBLISHER), 1, 2);
	for (unsigned i = 0; i < 3; i++)
		test_true(actor_send(&actor, i % 2, i / 2) && actor_take(&actor));
	actor_ask(&actor);
	actor_serve(&actor);
	actor_end(&actor, ACTOR_PUBLISHER);
	test_ok(kill(trial->witness.fixture->daemon->pid, SIGKILL));
	bp_kill_point_arm("message.marked", 0, SIGKILL);
	actor_publish(&actor, true);
	return EXIT_FAILURE;
}

/* Ends once the armed daemon has swept, and has moved the three jobs into the ring. */
static int await_requeuing(void *argument)
{
	const struct trial *trial = argument;
	const struct witness *witness = &trial->witness;
	bp_pool *pool = fixture_connect(witness->fixture);
	struct bp_queue queue;

	test_ok(bp_channels_find(&pool->region, JOBS, &queue));
	test_eventually(bp_queue_look(&queue, queue.entry->head + 2, &(struct bp_staged){ 0 }));
	return EXIT_SUCCESS;
}

/* A client that states no capabilities, and has the channel of jobs open, is one of 0.1. */
static void attach_old_client(const struct trial *trial, struct raw_client *old)
{
	struct bp_queue queue;

	test_ok(raw_attach(trial->witness.fixture->daemon, old));
	test_ok(bp_channels_find(&trial->witness.actor.pool->region, JOBS, &queue));
	bp_bits_set(queue.entry->openers, bp_token_slot(old->token));
}

static bool kill_daemon(void *context)
{
	struct trial *trial = context;
	struct fixture *fixture = trial->witness.fixture;
	struct raw_client old;

	attach_old_client(trial, &old);
	test_true(fixture_reap(test_fork(leave_a_mess, trial)));
	test_true(fixture_reap(fixture->daemon->pid));

	const bool reached = passes_arm_daemon(&trial->passes, await_requeuing, trial);
	raw_close(&old);
	witness_conclude(&trial->witness, 1);
	return reached;
}

/* The allocator's points are the subject of tests/crash. */
static bool is_of_interest(const char *point)
{
	static const char *const prefixes[] = { "send.", "receive.", "channel.", "ref." };

	for (size_t i = 0; i < BP_ARRAY_SIZE(prefixes); i++)
		if (strncmp(point, prefixes[i], strlen(prefixes[i])) == 0)
			return true;
	return passes_is_messaging(point);
}

void test_death_at_every_point_loses_no_message(void **state)
{
	struct coverage signalled = { 0 };
	struct trial trial = { .passes = { .fixture = *state, .wants = is_of_interest } };

	witness_start(&trial.witness, *state);
	passes_play(&trial.passes, kill_client, &trial, "a client died", 4, &signalled);
	passes_play(&trial.passes, kill_daemon, &trial, "the daemon died", 2, &signalled);
	witness_stop(&trial.witness);
	passes_assert_reached(&signalled, true);
}

void test_stop_at_every_point_holds_no_message_up(void **state)
{
	struct coverage signalled = { 0 };
	struct trial trial = { .passes = { .fixture = *state, .wants = is_of_interest } };

	witness_start(&trial.witness, *state);
	passes_play(&trial.passes, stop_client, &trial, "a client stopped", 2, &signalled);
	witness_stop(&trial.witness);
	test_true(coverage_find(&signalled, "message.marked")->n_passes > 0);
}
