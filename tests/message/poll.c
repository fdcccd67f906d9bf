/* Poll sets. */
#include <poll.h>
#include <stdio.h>
#include <sys/resource.h>

#include "client/endpoint/endpoint.h"
#include "tests/harness/files.h"
#include "tests/message/support.h"

/* The descriptor turns readable, and exactly this is ready. */
static void assert_reported(bp_poll *set, uint64_t cookie, uint32_t events)
{
	struct bp_poll_event ready[4];
	size_t n = 0;

	test_true(is_readable(set, PATIENCE_MS));
	test_ok(bp_poll_wait(set, ready, BP_ARRAY_SIZE(ready), &n, 0));
	test_equal(n, 1);
	test_equal(ready[0].cookie, cookie);
	test_equal(ready[0].events, events);
}

static void assert_quiet(bp_poll *set)
{
	test_equal(bp_poll_wait(set, &(struct bp_poll_event){ 0 }, 1, &(size_t){ 0 }, 0), -EAGAIN);
	test_true(!is_readable(set, 0));
}

static void serve_many(bp_pool *pool, unsigned n)
{
	bp_endpoint *in[300], *out[300];
	const size_t n_threads = proc_count(getpid(), "task");
	bp_poll *set = open_set(pool);

	for (unsigned i = 0; i < n; i++) {
		char name[16];

		(void)snprintf(name, sizeof(name), "%u", i);
		in[i] = OPEN(pool, name, i % 2 ? BP_PUBLISHER : BP_SENDER, .capacity = 1);
		out[i] = OPEN(pool, name, i % 2 ? BP_SUBSCRIBER : BP_WORKER);
		test_ok(bp_poll_set(set, out[i], BP_POLL_RECV, i));
	}
	test_equal(proc_count(getpid(), "task") - n_threads, n / 127 + 1);
	for (unsigned i = 0; i < n; i += 7) {
		assert_quiet(set);
		test_ok(put(pool, in[i], i, 0));
		assert_reported(set, i, BP_POLL_RECV);
		test_equal(get(pool, out[i]), i);
		bp_endpoint_close(out[i]);
	}
	bp_poll_close(set);
	test_eventually(proc_count(getpid(), "task") == n_threads);
}

POOL_TEST(test_one_descriptor_serves_hundreds_of_endpoints)
{
	serve_many(f->pool, 300);
}

static int refusal;

static long count_sleeps_of_other_threads(void)
{
	struct rusage own, all;

	test_ok(getrusage(RUSAGE_SELF, &all));
	test_ok(getrusage(RUSAGE_THREAD, &own));
	return all.ru_nvcsw - own.ru_nvcsw;
}

static int serve_without_waitv(void *argument)
{
	const struct fixture *f = argument;

	test_forbid(BP_SYS_FUTEX_WAITV, refusal);

	bp_pool *pool = test_connect(f->daemon);
	test_ok(bp_poll_set(open_set(pool), OPEN(pool, "idle", BP_WORKER), BP_POLL_RECV, 0));

	/* An idle set's thread sleeps between its looks, and does not spin. */
	test_eventually(count_sleeps_of_other_threads() > 8);
	serve_many(pool, 50);
	return 0;
}

POOL_TEST(test_sets_work_on_a_kernel_without_futex_waitv)
{
	static const int refusals[] = { ENOSYS, EACCES };

	for (size_t i = 0; i < BP_ARRAY_SIZE(refusals); i++) {
		refusal = refusals[i];
		test_join(test_fork(serve_without_waitv, f));
	}
}

POOL_TEST(test_room_replies_and_hang_ups_are_events)
{
	bp_endpoint *caller =
		OPEN(f->pool, "c", BP_CALLER, .max_bytes = 24, .flags = BP_OPEN_HANGUP);
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	bp_poll *set = open_set(f->pool);
	struct bp_msg msg = make_msg(f->pool, 1), second = make_msg(f->pool, 2);
	uint64_t id;

	test_ok(bp_request_send(caller, &msg, sizeof(msg), &id, 0));
	test_equal(bp_request_send(caller, &second, sizeof(second), &id, 0), -EAGAIN);
	test_ok(bp_poll_set(set, caller, BP_POLL_RECV | BP_POLL_SEND, 1));
	assert_quiet(set);
	msg = take(server);
	assert_reported(set, 1, BP_POLL_SEND);
	test_ok(bp_reply(server, &msg, sizeof(msg)));
	assert_reported(set, 1, BP_POLL_RECV | BP_POLL_SEND);

	test_ok(bp_poll_set(set, caller, BP_POLL_RECV, 2));
	test_equal(get(f->pool, caller), 1);
	assert_quiet(set);
	bp_endpoint_close(server);
	assert_reported(set, 2, BP_POLL_RECV);
	test_equal(recv_error(caller, 0), -ESHUTDOWN);
	test_ok(bp_poll_set(set, caller, 0, 0));
	assert_quiet(set);
}

POOL_TEST(test_ready_endpoints_are_reported_in_rotation)
{
	bp_pool *other = test_connect(f->daemon);
	bp_poll *set = open_set(f->pool);
	bp_endpoint *sender = NULL;
	struct bp_poll_event event;
	size_t n;

	test_equal(bp_poll_wait(set, &event, 1, &n, 1), -ETIMEDOUT);
	for (uint64_t i = 0; i < 3; i++)
		test_ok(bp_poll_set(set, sender = OPEN(f->pool, "c", BP_SENDER), BP_POLL_SEND, i));
	for (uint64_t i = 0; i < 7; i++) {
		test_ok(bp_poll_wait(set, &event, 1, &n, -1));
		test_equal(event.cookie, i % 3);
	}

	test_equal(bp_poll_set(set, sender, BP_POLL_RECV, 0), -EBADF);
	test_equal(bp_poll_set(set, sender, 4, 0), -EINVAL);
	test_equal(bp_poll_set(open_set(f->pool), sender, BP_POLL_SEND, 0), -EBUSY);
	test_equal(bp_poll_set(open_set(other), sender, BP_POLL_SEND, 0), -EINVAL);
	test_equal(bp_poll_wait(set, &event, 0, &n, 0), -EINVAL);
	bp_close(other);
}

/* Sleeps end by themselves after a second, so a lost wake-up would add up to that in each round. */
POOL_TEST(test_an_unattended_descriptor_passes_its_wake_up_on)
{
	enum {
		N_ROUNDS = 20
	};
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER),
		    *worker = OPEN(f->pool, "c", BP_WORKER);
	unsigned n_unwoken = 0;

	for (int i = 0; i < N_ROUNDS; i++) {
		bp_channel *plain = open_channel(f->pool, "c", 1);
		bp_poll *set = open_set(f->pool);
		struct helper waiter;

		if (i % 2)
			test_ok(bp_channel_fd(plain, BP_CHANNEL_MESSAGE, &(int){ 0 }));
		else
			test_ok(bp_poll_set(set, worker, BP_POLL_RECV, 0));
		bp_pause_ns(BP_NS_PER_MS);
		helper_start(&waiter, await_message, worker);

		const uint64_t start_ns = bp_now_ns();
		test_ok(put(f->pool, sender, (uint64_t)i, 0));
		test_equal(helper_join(&waiter), i);
		n_unwoken += bp_now_ns() - start_ns > BP_SLEEP_SLICE_NS / 2;
		bp_poll_close(set);
		bp_channel_close(plain);
	}

	/* Without the wake-up, half of the rounds would last a slice. A stall spoils only one. */
	test_true(n_unwoken < N_ROUNDS / 3);
}
