/* A lossy subscriber that reads nothing must not keep anything from the others. */
#include <signal.h>

#include "client/core/pool.h"
#include "shm/alloc/arena.h"
#include "shm/message/backlogs.h"
#include "shm/message/tables.h"
#include "tests/message/support.h"

static void subscribe_lossily(bp_pool *pool)
{
	OPEN(pool, "t", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);
}

POOL_TEST(test_a_stopped_lossy_subscriber_cannot_take_the_pool)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER);
	const pid_t peer = start_peer(f, subscribe_lossily);

	test_ok(kill(peer, SIGSTOP));
	for (unsigned i = 0; i < 100; i++)
		test_ok(put_sized(f->pool, publisher, CHUNK_BYTES / 2, 0));
	test_equal(test_stats(f->pool).live_bytes, POOL_BYTES / 4);
	test_kill(peer);
	assert_live(f->pool, 0);
}

/* Each topic keeps to its quarter, but there are more than four. */
POOL_TEST(test_lossy_subscribers_of_many_topics_cannot_take_the_pool)
{
	enum {
		N_TOPICS = 8,
		N_EACH = 40
	};
	static const size_t sizes[] = { CHUNK_BYTES / 4, CHUNK_BYTES + 1 };

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		const unsigned n_topics = i ? 5 : N_TOPICS;
		bp_endpoint *publishers[N_TOPICS], *idlers[N_TOPICS];

		for (unsigned j = 0; j < n_topics; j++) {
			const char name[] = { (char)('a' + j), '\0' };

			publishers[j] =
				OPEN(f->pool, name, BP_PUBLISHER, .flags = BP_OPEN_TEMPORARY);
			idlers[j] = OPEN(f->pool, name, BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);
		}
		for (unsigned n = 0; n < N_EACH * n_topics; n++)
			test_ok(put_sized(f->pool, publishers[n % n_topics], sizes[i], 0));

		/* Each is told what it has missed, and gets the newest at least. */
		for (unsigned j = 0; j < n_topics; j++) {
			for (uint64_t n_seen = 0; n_seen != N_EACH;) {
				const struct bp_msg msg = take(idlers[j]);

				n_seen += msg.n_missed + 1;
				test_ok(bp_release(f->pool, msg.buf.handle));
			}
			bp_endpoint_close(idlers[j]);
			bp_endpoint_close(publishers[j]);
		}
		assert_live(f->pool, 0);
	}
}

static int churn(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	struct bp_buf buf;

	step_done(f);
	for (;;)
		if (bp_alloc(pool, 100, &buf) == 0)
			test_ok(bp_release(pool, buf.handle));
	return EXIT_FAILURE;
}

POOL_TEST(test_a_huge_buffer_gets_its_room_beside_busy_processes)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .max_bytes = 3 * POOL_BYTES / 4);
	struct bp_buf buf;

	OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);
	for (unsigned i = 0; i < 3; i++)
		test_fork(churn, f);
	step_await(f, 3);
	for (unsigned round = 0; round < 4; round++) {
		for (unsigned i = 0; i < 3 * POOL_BYTES / CHUNK_BYTES; i++)
			test_ok(put_sized(f->pool, publisher, CHUNK_BYTES / 4, 0));
		test_ok(bp_alloc(f->pool, 3 * POOL_BYTES / 8, &buf));
		test_ok(bp_release(f->pool, buf.handle));
	}
}

static void lock_all_arenas(bp_pool *pool)
{
	for (uint32_t arena = 0; arena < pool->region.n_arenas; arena++)
		test_ok(bp_arena_lock(&(struct bp_locked){ 0 }, &pool->region, arena,
				      BP_WAIT_LONG));
}

POOL_TEST(test_a_locked_arena_is_not_taken_for_a_full_pool)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER);
	bp_endpoint *idler = OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);

	put_all(f->pool, publisher, 1, 100);

	const pid_t holder = start_peer(f, lock_all_arenas);

	/* Only the daemon can allocate now. */
	test_ok(kill(f->daemon->pid, SIGSTOP));
	test_equal(bp_alloc_wait(f->pool, 50000, &(struct bp_buf){ 0 }, 50), -ETIMEDOUT);
	test_ok(kill(f->daemon->pid, SIGCONT));
	test_ok(bp_alloc_wait(f->pool, 50000, &(struct bp_buf){ 0 }, -1));
	test_equal(depth_of(idler), 100);
	test_kill(holder);
}

POOL_TEST(test_a_huge_buffer_gets_its_room_from_a_backlog_of_small_ones)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .capacity = BP_TOPIC_CAPACITY_MAX,
				      .max_bytes = BP_NO_BYTE_LIMIT);
	bp_endpoint *idler = OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);

	for (unsigned i = 0; i < 3 * POOL_BYTES / 4096; i++)
		test_ok(put_sized(f->pool, publisher, 4096, 0));
	test_ok(bp_alloc(f->pool, 3 * POOL_BYTES / 4, &(struct bp_buf){ 0 }));

	/* It has taken no more than it needed, give or take a halving. */
	test_true(depth_of(idler) * 4096 >= POOL_BYTES / 32);
}

POOL_TEST(test_lossy_subscribers_cannot_take_all_envelopes)
{
	for (unsigned i = 0; i <= BP_ENVELOPES_MAX / BP_TOPIC_CAPACITY_MAX; i++) {
		const char name[] = { (char)('a' + i), '\0' };
		bp_endpoint *publisher =
			OPEN(f->pool, name, BP_PUBLISHER, .capacity = BP_TOPIC_CAPACITY_MAX);
		bp_endpoint *idler = OPEN(f->pool, name, BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);

		put_all(f->pool, publisher, 1, BP_TOPIC_CAPACITY_MAX);
		test_true(depth_of(idler) >= BP_TOPIC_CAPACITY_MAX / 2);
	}
	test_equal(bp_message_tables(&f->pool->region)->n_envelopes, BP_ENVELOPES_MAX);
}

POOL_TEST(test_a_full_pool_drops_only_what_lossy_subscribers_alone_wait_for)
{
	bp_endpoint *kept = OPEN(f->pool, "kept", BP_PUBLISHER, .history = 3);
	bp_endpoint *read = OPEN(f->pool, "read", BP_PUBLISHER);
	bp_endpoint *lossless = OPEN(f->pool, "read", BP_SUBSCRIBER);
	bp_endpoint *idlers[] = { OPEN(f->pool, "kept", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST),
				  OPEN(f->pool, "read", BP_SUBSCRIBER,
				       .overflow = BP_DROP_OLDEST) };
	struct bp_buf buf;

	put_all(f->pool, kept, 1, 10);
	put_all(f->pool, read, 1, 10);
	for (uint64_t number = 1; number <= 4; number++)
		test_equal(get(f->pool, lossless), number);

	/* A request that would fail without the backlogs too costs nobody anything. */
	test_true(bp_alloc(f->pool, 2 * POOL_BYTES, &buf) < 0);
	test_equal(bp_alloc(f->pool, POOL_BYTES, &buf), -ENOMEM);
	test_equal(depth_of(idlers[0]) + depth_of(idlers[1]), 20);

	for (unsigned n_rounds = 0; bp_backlogs_drop(&f->pool->region, 1, &n_rounds);)
		;
	test_equal(depth_of(idlers[0]), 3);
	test_equal(depth_of(idlers[1]), 6);
	test_equal(get(f->pool, OPEN(f->pool, "kept", BP_SUBSCRIBER, .replay = 3)), 8);
	for (uint64_t number = 5; number <= 10; number++)
		test_equal(get(f->pool, lossless), number);
}
