/* Purging a channel. */
#include "tests/message/support.h"

static uint64_t purge(bp_pool *pool, const char *name)
{
	uint64_t n = UINT64_MAX;

	test_ok(bp_channel_purge(pool, name, &n));
	return n;
}

POOL_TEST(test_a_purge_takes_all_that_waits_and_nothing_in_hand)
{
	enum {
		N = 200
	};
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .capacity = N);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	uint64_t jobs[N / 2];

	put_all(f->pool, sender, 0, N - 1);
	test_ok(put(f->pool, OPEN(f->pool, "other", BP_SENDER), 1, 0));

	const struct bp_msg in_hand = take(worker);
	for (unsigned i = 0; i < N / 2; i++)
		jobs[i] = take(worker).job;
	for (unsigned i = 0; i < N / 2; i++)
		test_ok(RETRY(worker, jobs[i], .delay_ms = i < 5 ? FAR_MS : 0));
	test_equal(purge(f->pool, "c"), N - 1);
	test_equal(depth_of(worker), 0);
	test_equal(recv_error(worker, 0), -EAGAIN);
	test_equal(purge(f->pool, "c"), 0);
	test_equal(finish(f->pool, worker, &in_hand), 0);

	test_ok(put(f->pool, sender, 1, 0));
	test_equal(get(f->pool, worker), 1);
	test_equal(purge(f->pool, "other"), 1);
	assert_nothing_left(f->pool);
}

POOL_TEST(test_a_purge_fails_the_requests)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER, .flags = BP_OPEN_ERROR_REPLIES);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	uint64_t ids[3];

	for (unsigned i = 0; i < 3; i++)
		ids[i] = ask(f->pool, caller, i);
	test_ok(RETRY(worker, take(worker).job, .delay_ms = FAR_MS));
	test_ok(bp_job_return(worker, take(worker).job));
	test_equal(purge(f->pool, "c"), 3);
	for (unsigned i = 0; i < 3; i++) {
		const struct bp_msg reply = take(caller);

		test_equal(reply.request, ids[i]);
		test_equal(reply.error, ECANCELED);
	}
	assert_nothing_left(f->pool);
}

/* The purged job's timer may still be running, and names the same state word. */
POOL_TEST(test_a_purged_delay_does_not_apply_to_the_buffers_next_job)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	const struct bp_msg msg = make_msg(f->pool, 2);

	for (unsigned i = 0; i < 4; i++) {
		test_ok(bp_retain(f->pool, msg.buf.handle, NULL));
		test_ok(bp_endpoint_send(sender, &msg, sizeof(msg), 0));
		test_ok(RETRY(worker, take(worker).job, .delay_ms = FAR_MS));
		test_equal(depth_of(worker), 1);
		test_equal(purge(f->pool, "c"), 1);
	}
}

static int send_one(void *argument)
{
	const struct fixture *f = argument;

	return put(f->pool, OPEN(f->pool, "c", BP_SENDER), 2, -1);
}

POOL_TEST(test_a_purge_wakes_senders_and_creates_nothing)
{
	struct helper sender;

	test_ok(put(f->pool, OPEN(f->pool, "c", BP_SENDER, .max_bytes = 16), 1, 0));
	helper_start(&sender, send_one, f);
	test_equal(purge(f->pool, "c"), 1);
	test_ok(helper_join(&sender));

	test_ok(send_number(f->pool, open_channel(f->pool, "plain", 4), 1, 0));
	test_equal(purge(f->pool, "plain"), 1);

	OPEN(f->pool, "t", BP_PUBLISHER);
	test_equal(bp_channel_purge(f->pool, "t", NULL), -EPROTOTYPE);
	test_equal(bp_channel_purge(f->pool, "missing", NULL), -ENOENT);
	test_equal(bp_channel_purge(f->pool, NULL, NULL), -EINVAL);
	test_equal(count_destinations(f->pool), 3);
}
