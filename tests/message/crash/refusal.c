/* A sender that has been refused does not take a ring for full for longer than it is. */
#include <signal.h>

#include "shm/sync/killpoint.h"
#include "tests/harness/numbers.h"
#include "tests/kill/fixture.h"

#define NAME "full"

static int stop_inside_receive(void *fixture)
{
	bp_pool *pool = fixture_connect(fixture);
	bp_endpoint *receiver = OPEN(pool, NAME, BP_RECEIVER);

	bp_kill_point_arm("receive.taken", 0, SIGSTOP);
	test_equal(get(pool, receiver), 2);
	return EXIT_SUCCESS;
}

KILL_TEST(test_a_polling_sender_gets_the_place_of_a_stopped_receiver)
{
	fixture_start(fixture);

	bp_pool *pool = fixture_connect(fixture);
	bp_endpoint *sender = OPEN(pool, NAME, BP_SENDER, .capacity = 1);
	bp_endpoint *own = OPEN(pool, NAME, BP_RECEIVER);

	/* Even just after a refusal, a receive makes room, and a bad handle gets its error. */
	for (unsigned i = 0; i < 1000; i++) {
		const struct bp_msg msg = make_msg(pool, 2), stale = { .buf.handle = 1 };

		test_ok(put(pool, sender, 2, 0));
		test_equal(bp_endpoint_send(sender, &msg, sizeof(msg), 0), -EAGAIN);
		test_equal(bp_endpoint_send(sender, &stale, sizeof(stale), 0), -ESTALE);
		test_equal(get(pool, own), 2);
		test_ok(bp_endpoint_send(sender, &msg, sizeof(msg), 0));
		test_equal(get(pool, own), 2);
	}

	test_ok(put(pool, sender, 2, 0));
	test_equal(put(pool, sender, 4, 0), -EAGAIN);

	const pid_t receiver = test_fork(stop_inside_receive, fixture);
	test_true(test_await_stop(receiver));
	test_ok(put(pool, sender, 4, 0));
	test_ok(kill(receiver, SIGCONT));
	test_join(receiver);
	test_equal(get(pool, own), 4);
	bp_close(pool);
}
