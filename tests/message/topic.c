/* Topics, and buffers with many holders. */
#include <signal.h>

#include "client/alloc/quota.h"
#include "tests/message/support.h"

POOL_TEST(test_many_subscribers_share_one_copy)
{
	enum {
		N = 300
	};
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .origin = 7);
	bp_endpoint *subscribers[N];
	bp_pool *pools[N];

	test_ok(put(f->pool, publisher, 9, 0));
	assert_live(f->pool, 0);
	for (unsigned i = 0; i < N; i++) {
		pools[i] = i % 10 ? pools[i - 1] : test_connect(f->daemon);
		subscribers[i] = OPEN(pools[i], "t", BP_SUBSCRIBER);
	}

	const struct bp_msg sent = make_msg(f->pool, 1);
	test_ok(bp_endpoint_send(publisher, &sent, sizeof(sent), 0));
	for (unsigned i = 0; i < N; i++) {
		const struct bp_msg msg = take(subscribers[i]);

		test_true(msg.buf.handle == sent.buf.handle && msg.origin == 7 && !msg.n_missed);
		test_equal(msg_number(&msg), 1);
		test_equal(recv_error(subscribers[i], 0), -EAGAIN);
	}
	test_equal(depth_of(publisher), 0);
	for (unsigned i = 0; i < N; i++) {
		test_equal(test_stats(f->pool).live_buffers, 1);
		test_ok(bp_release(pools[i], sent.buf.handle));
	}
	assert_live(f->pool, 0);
	for (unsigned i = 0; i < N; i += 10) {
		test_equal(bp_pool_held_bytes(pools[i]), 0);
		bp_close(pools[i]);
	}
}

/* What crowds cost is how far a search may have to go, and that must follow the present number. */
POOL_TEST(test_a_buffer_held_by_thousands_keeps_its_cells_together)
{
	enum {
		N = 2000
	};
	bp_pool *other = test_connect(f->daemon);
	bp_channel *in = open_channel(f->pool, "c", N), *out = open_channel(other, "c", N);
	const bp_handle handle = alloc_number(f->pool, 1);
	const struct bp_record *record = &f->pool->region.records[bp_handle_index(handle)];
	struct bp_buf buf;

	for (unsigned i = 0; i < 50 * N; i++) {
		if (i >= N)
			test_equal(recv_number(other, out, 0), 1);
		test_ok(bp_retain(f->pool, handle, NULL));
		test_ok(bp_send(in, handle, 0));
	}
	test_true(record->n_probes <= 2 * 256);

	test_ok(bp_release(f->pool, handle));
	test_equal(bp_release(f->pool, handle), -EPERM);
	for (unsigned i = 0; i < N; i++)
		test_ok(bp_recv(out, &buf, 0));
	for (unsigned i = 0; i < N; i++)
		test_ok(bp_release(other, handle));
	test_equal(bp_release(other, handle), -ESTALE);
	test_equal(bp_pool_held_bytes(other), 0);
	bp_close(other);
}

struct crowd {
	bp_pool *pool;
	bp_channel *channel;
};

/* Each release must find one of the cells that the threads keep taking from under each other. */
static void *circulate(void *argument)
{
	const struct crowd *crowd = argument;
	struct bp_buf buf;

	for (unsigned i = 0; i < 20000; i++) {
		test_ok(bp_recv(crowd->channel, &buf, PATIENCE_MS));
		if (i % 2) {
			test_ok(bp_retain(crowd->pool, buf.handle, NULL));
			test_ok(bp_release(crowd->pool, buf.handle));
		}
		test_ok(bp_send(crowd->channel, buf.handle, PATIENCE_MS));
	}
	return NULL;
}

POOL_TEST(test_threads_never_miss_their_cell_in_a_crowd)
{
	enum {
		N = 200
	};
	struct crowd crowd = { f->pool, open_channel(f->pool, "c", N) };
	const bp_handle handle = alloc_number(f->pool, 1);
	pthread_t threads[4];

	for (unsigned i = 0; i < N; i++) {
		test_ok(bp_retain(f->pool, handle, NULL));
		test_ok(bp_send(crowd.channel, handle, 0));
	}
	test_ok(bp_release(f->pool, handle));
	for (size_t i = 0; i < BP_ARRAY_SIZE(threads); i++)
		test_ok(pthread_create(&threads[i], NULL, circulate, &crowd));
	for (size_t i = 0; i < BP_ARRAY_SIZE(threads); i++)
		test_ok(pthread_join(threads[i], NULL));
	test_ok(bp_channel_remove(f->pool, "c"));
	assert_live(f->pool, 0);
}

static void assert_next(const struct fixture *f, bp_endpoint *subscriber, uint64_t number,
			uint64_t n_missed)
{
	const struct bp_msg msg = take(subscriber);

	test_equal(msg.n_missed, n_missed);
	test_equal(finish(f->pool, subscriber, &msg), number);
}

POOL_TEST(test_each_subscriber_falls_behind_in_its_own_way)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .capacity = 5);
	bp_endpoint *lossless = OPEN(f->pool, "t", BP_SUBSCRIBER);
	bp_endpoint *lossy = OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);
	bp_endpoint *brief =
		OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST, .backlog = 2);
	bp_endpoint *newest = OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_NEWEST_ONLY);

	put_all(f->pool, publisher, 1, 5);
	for (uint64_t number = 6; number <= 12; number++) {
		test_equal(put(f->pool, publisher, number, 0), -EAGAIN);
		assert_next(f, lossless, number - 5, 0);
		test_ok(put(f->pool, publisher, number, 0));
	}
	test_equal(put(f->pool, publisher, 13, 1), -ETIMEDOUT);
	test_true(depth_of(lossless) == 5 && depth_of(lossy) == 5);
	test_true(depth_of(brief) == 2 && depth_of(newest) == 1);
	test_equal(describe(f->pool, "t").info.n_dropped, 7 + 10 + 11);

	assert_next(f, newest, 12, 11);
	assert_next(f, brief, 11, 10);
	assert_next(f, brief, 12, 0);
	for (uint64_t number = 8; number <= 12; number++) {
		assert_next(f, lossy, number, number == 8 ? 7 : 0);
		assert_next(f, lossless, number, 0);
	}
	assert_live(f->pool, 0);

	/* The totals keep what those who have left had. */
	bp_endpoint_close(lossy);
	const struct description topic = describe(f->pool, "t");
	test_true(topic.info.n_sent == 12 && topic.info.n_dropped == 28);
	test_equal(topic.info.n_received, 4 * 12 - 28);
}

POOL_TEST(test_a_late_subscriber_replays_the_history)
{
	bp_endpoint *early = OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_NEWEST_ONLY);
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .history = 3);

	put_all(f->pool, publisher, 1, 10);
	bp_endpoint_close(publisher);
	bp_endpoint_close(early);
	assert_live(f->pool, 3);

	for (uint32_t replay = 0; replay <= 4; replay++) {
		bp_endpoint *late = OPEN(f->pool, "t", BP_SUBSCRIBER, .replay = replay);

		for (uint64_t number = 11 - BP_MIN(replay, 3); number <= 10; number++)
			assert_next(f, late, number, 0);
		test_equal(recv_error(late, 0), -EAGAIN);
		bp_endpoint_close(late);
	}
	assert_live(f->pool, 3);
}

static void subscribe_and_hold_one(bp_pool *pool)
{
	take(OPEN(pool, "t", BP_SUBSCRIBER, .replay = 1));
}

static int publish_one_more(void *argument)
{
	const struct fixture *f = argument;

	return put(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 6, -1);
}

POOL_TEST(test_a_dead_subscriber_holds_nothing_back)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .capacity = 4, .history = 1);
	struct helper blocked;

	put_all(f->pool, publisher, 1, 1);

	const pid_t peer = start_peer(f, subscribe_and_hold_one);
	put_all(f->pool, publisher, 2, 5);
	helper_start(&blocked, publish_one_more, f);
	test_kill(peer);
	test_ok(helper_join(&blocked));
	assert_live(f->pool, 1);
}

enum {
	N_PUBLISHERS = 3,
	N_EACH = 3000
};

static int publish_in_order(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *publisher = OPEN(pool, "t", BP_PUBLISHER);

	step_done(f);
	step_await(f, 2 * N_PUBLISHERS);
	for (uint64_t number = 0; number < N_EACH; number++)
		test_ok(put(pool, publisher, number, -1));
	return 0;
}

/* Leaves a digest of the order that it saw. */
static int check_order(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *subscriber = OPEN(pool, "t", BP_SUBSCRIBER, .flags = BP_OPEN_HANGUP);
	uint64_t next[64] = { 0 }, digest = 1, first = 0;

	step_done(f);
	for (unsigned i = 0; i < N_PUBLISHERS * N_EACH; i++) {
		const struct bp_msg msg = take(subscriber);

		test_equal(finish(pool, subscriber, &msg), next[msg.origin % 64]++);
		digest = digest * 1000003 + msg.origin;
	}
	test_equal(recv_error(subscriber, -1), -ESHUTDOWN);
	test_true(atomic_compare_exchange_strong(&f->board->values[0], &first, digest) ||
		  first == digest);
	return 0;
}

POOL_TEST(test_all_subscribers_see_one_order_from_many_publishers)
{
	bp_endpoint *lossy =
		OPEN(f->pool, "t", BP_SUBSCRIBER, .capacity = 48, .overflow = BP_DROP_OLDEST);
	pid_t children[2 * N_PUBLISHERS];

	for (unsigned i = 0; i < BP_ARRAY_SIZE(children); i++)
		children[i] = test_fork(i % 2 ? publish_in_order : check_order, f);
	for (uint64_t n_seen = 0; n_seen != (uint64_t)N_PUBLISHERS * N_EACH;) {
		const struct bp_msg msg = take(lossy);

		n_seen += msg.n_missed + 1;
		finish(f->pool, lossy, &msg);
	}
	for (unsigned i = 0; i < BP_ARRAY_SIZE(children); i++)
		test_join(children[i]);
	assert_live(f->pool, 0);
}
