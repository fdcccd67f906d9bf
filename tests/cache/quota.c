/* Reservations of the quota: they open the fast path, and never change who is refused. */
#include "client/alloc/quota.h"

#include "tests/harness/buffers.h"

#define BUFFER_BYTES 4096
#define QUOTA_BUFFERS 64
#define THREADS 4

static bp_pool *connect_with_quota(struct test_daemon *daemon)
{
	test_daemon_start(daemon, "--size", "128M", "--quota", "256K", "--decay", "1h", NULL);
	return test_connect(daemon);
}

/* Allocates until it is refused, releases all, and returns how many there were. */
static size_t fill_quota(bp_pool *pool)
{
	bp_handle handles[QUOTA_BUFFERS + 1];
	struct bp_buf buf;
	size_t n = 0;
	int r;

	while ((r = bp_alloc(pool, BUFFER_BYTES, &buf)) == 0 && n <= QUOTA_BUFFERS)
		handles[n++] = buf.handle;
	test_equal(r, -EDQUOT);
	test_ok(bp_release_batch(pool, handles, n));
	return n;
}

DAEMON_TEST(test_hits_under_a_quota_share_no_counter)
{
	bp_pool *pool = connect_with_quota(daemon);

	for (unsigned round = 0; round < 100; round++)
		cycle(pool, BUFFER_BYTES, QUOTA_BUFFERS);
	test_equal(pool->held_bytes, 0);
	test_equal(fill_quota(pool), QUOTA_BUFFERS);
	test_equal(bp_pool_held_bytes(pool), 0);
	test_equal(test_stats(pool).live_buffers, 0);
	test_equal(test_stats(pool).allocations, 101 * QUOTA_BUFFERS);
	bp_close(pool);
}

static void *fill_whole_quota(void *pool)
{
	test_equal(fill_quota(pool), QUOTA_BUFFERS);
	return NULL;
}

static void *take_whole_quota(void *pool)
{
	for (unsigned i = 0; i < QUOTA_BUFFERS; i++)
		must_alloc(pool, BUFFER_BYTES);
	return NULL;
}

DAEMON_TEST(test_idle_thread_gives_up_its_reservation)
{
	bp_pool *pool = connect_with_quota(daemon);

	cycle(pool, BUFFER_BYTES, 8);
	test_true(bp_cache_get(pool)->limit_bytes > 0);
	test_in_thread(fill_whole_quota, pool);
	cycle(pool, BUFFER_BYTES, 8);
	test_in_thread(take_whole_quota, pool);
	test_equal(fill_quota(pool), 0);
	test_equal(test_stats(pool).live_buffers, QUOTA_BUFFERS);
	test_check(daemon);
	bp_close(pool);
}

struct gift {
	bp_pool *pool;
	bp_handle handle;
};

static void *retain_gift(void *argument)
{
	const struct gift *gift = argument;

	test_ok(bp_retain(gift->pool, gift->handle, NULL));
	return NULL;
}

DAEMON_TEST(test_what_another_thread_retains_shrinks_a_reservation)
{
	bp_pool *pool = connect_with_quota(daemon), *other = test_connect(daemon);

	cycle(pool, BUFFER_BYTES, QUOTA_BUFFERS);
	test_in_thread(retain_gift, &(struct gift){ pool, must_alloc(other, 16 * BUFFER_BYTES) });
	test_equal(fill_quota(pool), QUOTA_BUFFERS - 16);
	bp_close(other);
	bp_close(pool);
}

struct crowd {
	bp_pool *pool;
	size_t n_each; /* that a thread tries to hold */
	_Atomic size_t n_held; /* never more than the truth */
	_Atomic size_t n_refused;
};

static void *press(void *argument)
{
	struct crowd *crowd = argument;
	bp_handle handles[QUOTA_BUFFERS];

	for (unsigned round = 0; round < 3000; round++) {
		size_t n = 0;

		for (size_t i = 0; i < crowd->n_each; i++) {
			struct bp_buf buf;
			const int r = bp_alloc(crowd->pool, BUFFER_BYTES, &buf);

			test_true(r == 0 || r == -EDQUOT);
			crowd->n_refused += r < 0;
			if (r == 0) {
				handles[n++] = buf.handle;
				test_true(++crowd->n_held <= QUOTA_BUFFERS);
			}
		}
		if (round % 64 == 0)
			sched_yield();
		crowd->n_held -= n;
		test_ok(bp_release_batch(crowd->pool, handles, n));
	}
	return NULL;
}

static size_t n_refused_of_a_crowd(bp_pool *pool, size_t n_each)
{
	struct crowd crowd = { .pool = pool, .n_each = n_each };
	pthread_t threads[THREADS];

	for (size_t i = 0; i < THREADS; i++)
		test_ok(pthread_create(&threads[i], NULL, press, &crowd));
	for (size_t i = 0; i < THREADS; i++)
		test_ok(pthread_join(threads[i], NULL));
	test_equal(bp_pool_held_bytes(pool), 0);
	return crowd.n_refused;
}

DAEMON_TEST(test_threads_get_the_whole_quota_and_no_more)
{
	bp_pool *pool = connect_with_quota(daemon);

	test_equal(n_refused_of_a_crowd(pool, QUOTA_BUFFERS / THREADS), 0);
	n_refused_of_a_crowd(pool, QUOTA_BUFFERS);
	test_equal(fill_quota(pool), QUOTA_BUFFERS);
	bp_close(pool);
}
