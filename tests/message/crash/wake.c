/*
 * Deaths between a wake-up and what it was for. A sleeper normally looks again after a second,
 * which would hide a lost wake-up. Here it sleeps for ever, so only a real wake-up lets it finish.
 */
#include <signal.h>

#include "shm/sync/futex.h"
#include "shm/sync/killpoint.h"
#include "tests/harness/numbers.h"
#include "tests/kill/fixture.h"

#define NAME "awaited"

/* Shared with the children. */
static _Atomic unsigned *n_sleeps;
static bool sleeps_for_ever;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__typeof__(bp_interruptible_wait) __real_bp_interruptible_wait, __wrap_bp_interruptible_wait;

int __wrap_bp_interruptible_wait(bp_pool *pool, _Atomic uint32_t *word, uint32_t expected,
				 uint64_t timeout_ns)
{
	if (sleeps_for_ever)
		++*n_sleeps;
	return __real_bp_interruptible_wait(pool, word, expected,
					    sleeps_for_ever ? BP_FOR_EVER : timeout_ns);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* Beside the roles of endpoints: bp_send() and bp_recv(). */
enum {
	PLAIN_SENDER = 100,
	PLAIN_RECEIVER
};

/* A process that passes one message, or for a caller asks one question. */
struct actor {
	const struct fixture *fixture;
	uint32_t role;
	const char *kill_point; /* may be NULL */
	int signal;
};

static bool sends(uint32_t role)
{
	return role == PLAIN_SENDER || role == BP_SENDER || role == BP_PUBLISHER;
}

static void use_channel(bp_pool *pool, bp_channel *channel, uint32_t role)
{
	if (sends(role))
		test_ok(bp_send(channel, make_msg(pool, 2).buf.handle, -1));
	else
		test_ok(bp_recv(channel, &(struct bp_buf){ 0 }, -1));
}

static void use_endpoint(bp_pool *pool, bp_endpoint *endpoint, uint32_t role)
{
	struct bp_msg msg = make_msg(pool, 2);

	if (sends(role)) {
		test_ok(bp_endpoint_send(endpoint, &msg, sizeof(msg), -1));
	} else if (role == BP_CALLER) {
		test_ok(bp_request(endpoint, &msg, &msg, sizeof(msg), -1));
	} else {
		test_ok(bp_endpoint_recv(endpoint, &msg, sizeof(msg), -1));
		if (msg.request)
			test_ok(bp_reply(endpoint, &msg, sizeof(msg)));
	}
	test_equal(msg_number(&msg), 2);
}

static int act(void *argument)
{
	const struct actor *actor = argument;
	bp_pool *pool = fixture_connect(actor->fixture);
	bp_endpoint *endpoint = NULL;
	bp_channel *channel = NULL;

	if (actor->role >= PLAIN_SENDER)
		test_ok(bp_channel_open(pool, NAME, 1, &channel));
	else
		endpoint = OPEN(pool, NAME, actor->role);
	sleeps_for_ever = true;
	if (actor->kill_point)
		bp_kill_point_arm(actor->kill_point, 0, actor->signal);
	if (channel)
		use_channel(pool, channel, actor->role);
	else
		use_endpoint(pool, endpoint, actor->role);
	return EXIT_SUCCESS;
}

static pid_t start_sleeper(struct actor actor)
{
	const unsigned n_before = *n_sleeps;
	const pid_t pid = test_fork(act, &actor);

	/* On its way it may also sleep on a lock. */
	test_eventually(*n_sleeps > n_before && test_sleeps_on_region(pid));
	return pid;
}

static void assert_woken(pid_t sleeper)
{
	test_eventually(test_has_ended(sleeper));
	test_join(sleeper);
}

static bp_pool *start_pool(struct fixture *fixture)
{
	if (!n_sleeps)
		n_sleeps = test_shared_new(sizeof(*n_sleeps));
	fixture_start(fixture);
	return fixture_connect(fixture);
}

/* Makes a channel or topic of one place, on which this role has to wait. */
static bp_endpoint *open_for(bp_pool *pool, uint32_t role)
{
	bp_endpoint *sender = OPEN(pool, NAME, role == BP_SUBSCRIBER ? BP_PUBLISHER : BP_SENDER,
				   .flags = BP_OPEN_TEMPORARY | BP_OPEN_EXCLUSIVE, .capacity = 1);

	if (sends(role))
		test_ok(put(pool, sender, 2, 0));
	return sender;
}

/* No sweep may be left to come, or it would wake the next round's sleepers. */
static void end_round(bp_pool *pool, bp_endpoint *sender)
{
	bp_endpoint_close(sender);
	fixture_await_clients(pool, 1);
	test_eventually(count_destinations(pool) == 0);
	assert_live(pool, 0);
}

KILL_TEST(test_the_next_sleeper_is_woken_when_the_woken_one_dies)
{
	static const uint32_t roles[] = { PLAIN_RECEIVER, BP_RECEIVER, BP_WORKER, PLAIN_SENDER,
					  BP_SENDER };
	bp_pool *pool = start_pool(fixture);

	for (size_t i = 0; i < BP_ARRAY_SIZE(roles); i++) {
		bp_endpoint *sender = open_for(pool, roles[i]);
		bp_endpoint *receiver = OPEN(pool, NAME, BP_RECEIVER);
		const pid_t first = start_sleeper(
			(struct actor){ fixture, roles[i], "message.woken", SIGSTOP });
		const pid_t second = start_sleeper((struct actor){ fixture, roles[i], NULL, 0 });

		if (sends(roles[i]))
			test_equal(get(pool, receiver), 2);
		else
			test_ok(put(pool, sender, 2, 0));

		/* The only wake-up has gone to the first, and is about to die with it. */
		test_true(test_await_stop(first));
		test_true(test_sleeps_on_region(second));
		test_kill(first);
		assert_woken(second);
		bp_endpoint_close(receiver);
		end_round(pool, sender);
	}
	bp_close(pool);
}

KILL_TEST(test_a_sleeper_is_woken_when_its_waker_dies)
{
	static const struct {
		uint32_t sleeper, waker;
	} pairs[] = {
		{ PLAIN_RECEIVER, PLAIN_SENDER }, { PLAIN_SENDER, PLAIN_RECEIVER },
		{ BP_RECEIVER, PLAIN_SENDER },	  { BP_WORKER, BP_SENDER },
		{ BP_SENDER, BP_RECEIVER },	  { BP_SUBSCRIBER, BP_PUBLISHER },
		{ BP_CALLER, BP_RECEIVER },
	};
	bp_pool *pool = start_pool(fixture);

	for (size_t i = 0; i < BP_ARRAY_SIZE(pairs); i++) {
		bp_endpoint *sender = open_for(pool, pairs[i].sleeper);
		const pid_t sleeper =
			start_sleeper((struct actor){ fixture, pairs[i].sleeper, NULL, 0 });
		struct actor waker = { fixture, pairs[i].waker, "wake.counted", SIGKILL };

		test_true(fixture_reap(test_fork(act, &waker)));
		assert_woken(sleeper);
		end_round(pool, sender);
	}
	bp_close(pool);
}
