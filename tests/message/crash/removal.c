/* Calls that take no lock, and that meet the removal of a channel at the worst moment. */
#include <signal.h>

#include "client/endpoint/endpoint.h"
#include "shm/sync/killpoint.h"
#include "tests/harness/numbers.h"
#include "tests/kill/fixture.h"

#define NAME "channel"
#define DEAD "dead letters"

static int close_last(void *fixture)
{
	bp_pool *pool = fixture_connect(fixture);
	bp_endpoint *sender = OPEN(pool, NAME, BP_SENDER, .flags = BP_OPEN_TEMPORARY);

	bp_kill_point_arm("message.removing", 0, SIGSTOP);
	bp_endpoint_close(sender);
	return EXIT_SUCCESS;
}

/* It sends only when it is continued, which is after the removal. */
static int open_and_send(void *fixture)
{
	bp_pool *pool = fixture_connect(fixture);
	bp_channel *channel = NULL;

	test_ok(bp_channel_open(pool, NAME, 1, &channel));
	test_ok(raise(SIGSTOP));
	test_ok(bp_send(channel, make_msg(pool, 2).buf.handle, 0));
	return EXIT_SUCCESS;
}

KILL_TEST(test_a_plain_open_outlasts_the_removal_of_a_deserted_channel)
{
	fixture_start(fixture);

	/* The closer has seen that there is no opener, and has not yet marked the channel. */
	const pid_t closer = test_fork(close_last, fixture);
	test_true(test_await_stop(closer));

	const pid_t opener = test_fork(open_and_send, fixture);
	test_eventually(fixture_has_stopped(opener) || test_sleeps_on_region(opener));
	test_ok(kill(closer, SIGCONT));
	test_join(closer);
	test_true(test_await_stop(opener));
	test_ok(kill(opener, SIGCONT));
	test_join(opener);

	bp_pool *pool = fixture_connect(fixture);
	test_equal(get(pool, OPEN(pool, NAME, BP_RECEIVER, .flags = BP_OPEN_EXISTING)), 2);
	bp_close(pool);
}

struct stall {
	const struct fixture *fixture;
	const char *kill_point;
	bool makes_it_again; /* the job finds the channel gone, rather than going with it */
};

static int return_job(void *argument)
{
	const struct stall *stall = argument;
	bp_pool *pool = fixture_connect(stall->fixture);
	bp_endpoint *worker = OPEN(pool, NAME, BP_WORKER);
	const uint64_t job = take(worker).job;

	bp_kill_point_arm(stall->kill_point, 0, SIGSTOP);
	test_ok(bp_job_return(worker, job));
	return EXIT_SUCCESS;
}

static void replace_dead_letter_channel(bp_pool *pool, struct stall stall)
{
	bp_endpoint *sender = OPEN(pool, NAME, BP_SENDER, .flags = BP_OPEN_TEMPORARY,
				   .max_deliveries = 1, .dead_letter = DEAD);
	struct bp_queue dead;

	test_ok(put(pool, sender, 1, 0));
	test_ok(bp_channels_find(&pool->region, DEAD, &dead));

	const pid_t worker = test_fork(return_job, &stall);
	test_true(test_await_stop(worker));
	test_ok(bp_channel_remove(pool, DEAD));

	bp_endpoint *later = OPEN(pool, "later", BP_RECEIVER, .flags = BP_OPEN_TEMPORARY);
	test_equal(later->member.destination.number, dead.channel);
	test_ok(kill(worker, SIGCONT));
	test_join(worker);
	fixture_await_clients(pool, 1);

	test_equal(recv_error(later, 0), -EAGAIN);
	assert_live(pool, stall.makes_it_again);
	test_equal(bp_channel_remove(pool, DEAD), stall.makes_it_again ? 0 : -ENOENT);
	assert_live(pool, 0);
	bp_endpoint_close(later);
	bp_endpoint_close(sender);
}

KILL_TEST(test_a_stalled_dead_letter_never_reaches_a_later_channel)
{
	fixture_start(fixture);

	bp_pool *pool = fixture_connect(fixture);
	replace_dead_letter_channel(pool,
				    (struct stall){ fixture, "message.dead_letter_named", true });
	replace_dead_letter_channel(pool,
				    (struct stall){ fixture, "message.dead_letter_found", false });
	bp_close(pool);
}
