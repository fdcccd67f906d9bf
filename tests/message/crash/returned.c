/* Returned jobs stay within reach, wherever a receiver that is looking for them stops. */
#include <signal.h>

#include "client/endpoint/endpoint.h"
#include "shm/sync/killpoint.h"
#include "tests/harness/numbers.h"
#include "tests/harness/raw.h"
#include "tests/kill/fixture.h"

#define NAME "jobs"

struct stop {
	const struct fixture *fixture;
	const char *kill_point;
	unsigned n_skips;
	unsigned n_jobs;
	unsigned n_taken; /* by then */
	bool has_old_client; /* receivers then walk the pool, and do not trust the index */
};

static int receive_until_stopped(void *argument)
{
	const struct stop *stop = argument;
	bp_pool *pool = fixture_connect(stop->fixture);
	bp_endpoint *receiver = OPEN(pool, NAME, BP_RECEIVER);

	bp_kill_point_arm(stop->kill_point, stop->n_skips, SIGSTOP);
	for (;;)
		get(pool, receiver);
	return EXIT_FAILURE;
}

/* Returns a worker, once the only sender has left. */
static bp_endpoint *return_jobs(bp_pool *pool, unsigned n_jobs)
{
	bp_endpoint *worker =
		OPEN(pool, NAME, BP_WORKER, .flags = BP_OPEN_TEMPORARY | BP_OPEN_HANGUP);
	bp_endpoint *sender = OPEN(pool, NAME, BP_SENDER);

	for (unsigned i = 0; i < n_jobs; i++) {
		struct bp_msg msg = make_msg(pool, 2);

		msg.deliveries = 1;
		test_ok(bp_endpoint_restore(sender, &msg, sizeof(msg)));
	}
	bp_endpoint_close(sender);
	return worker;
}

static unsigned work_until_hang_up(bp_pool *pool, bp_endpoint *worker)
{
	struct bp_msg msg;
	unsigned n = 0;
	int r;

	for (; (r = bp_endpoint_recv(worker, &msg, sizeof(msg), -1)) == 0; n++)
		test_equal(finish(pool, worker, &msg), 2);
	test_equal(r, -ESHUTDOWN);
	bp_endpoint_close(worker);
	return n;
}

KILL_TEST(test_a_stopped_receiver_hides_no_returned_job)
{
	const struct stop stops[] = {
		{ fixture, "message.refilling", 0, 200, BP_RETURN_HINTS, true },
		{ fixture, "message.refilling", 1, 100, BP_RETURN_HINTS, true }, /* the last walk */
		{ fixture, "message.hint_chosen", 0, 1, 0, false },
		{ fixture, "message.hint_doomed", 0, 2, 1, false },
		{ fixture, "message.hint_removed", 0, 2, 1, false },
	};

	fixture_start(fixture);

	bp_pool *pool = fixture_connect(fixture);
	for (size_t i = 0; i < BP_ARRAY_SIZE(stops); i++) {
		struct raw_client old;

		if (stops[i].has_old_client)
			test_ok(raw_attach(fixture->daemon, &old));

		bp_endpoint *worker = return_jobs(pool, stops[i].n_jobs);
		const pid_t receiver = test_fork(receive_until_stopped, (void *)&stops[i]);
		const unsigned n_left = stops[i].n_jobs - stops[i].n_taken;

		test_true(test_await_stop(receiver));
		test_equal(depth_of(worker), n_left);
		test_equal(work_until_hang_up(pool, worker), n_left);
		test_kill(receiver);
		if (stops[i].has_old_client)
			raw_close(&old);
		fixture_await_clients(pool, 1);
		test_eventually(count_destinations(pool) == 0);
	}
	assert_live(pool, 0);
	bp_close(pool);
}

KILL_TEST(test_damaged_hints_hide_no_returned_job)
{
	fixture_start(fixture);

	bp_pool *pool = fixture_connect(fixture);
	bp_endpoint *worker = return_jobs(pool, 1);
	for (unsigned i = 0; i < BP_RETURN_HINTS; i++)
		worker->member.destination.state->hints[i] = UINT64_MAX - i;
	worker->member.destination.entry->returned = UINT64_C(1) << BP_RETURN_HINTS;
	test_equal(work_until_hang_up(pool, worker), 1);
	bp_close(pool);
}
