/* The counts of allocations and releases, and of a buffer's references. */
#include <signal.h>
#include <string.h>

#include "tests/harness/buffers.h"

static struct bp_class_stats class_of(bp_pool *pool, uint64_t capacity_bytes)
{
	struct bp_class_stats stats;

	for (unsigned number = 0;; number++) {
		test_ok(bp_get_class_stats(pool, number, &stats, sizeof(stats)));
		if (stats.capacity_bytes == capacity_bytes)
			return stats;
	}
}

static struct bp_arena_stats arena(bp_pool *pool, unsigned number)
{
	struct bp_arena_stats stats;

	test_ok(bp_get_arena_stats(pool, number, &stats, sizeof(stats)));
	return stats;
}

#define assert_counts(stats, n_allocations, n_releases) \
	(test_equal((stats).allocations, n_allocations), test_equal((stats).releases, n_releases))

DAEMON_TEST(test_hits_and_misses_count_by_class)
{
	struct bp_class_stats stats;

	test_daemon_start(daemon, "--size", "128M", NULL);

	bp_pool *pool = test_connect(daemon);
	for (unsigned i = 0; i < 1000; i++)
		cycle(pool, 256, 1);
	cycle(pool, 4096, 2000);
	cycle(pool, 8 * BP_MIB, 2);
	cycle(pool, 17 * BP_MIB, 3);
	must_alloc(pool, 250);
	test_equal(bp_alloc(pool, BP_GIB, &(struct bp_buf){ 0 }), -E2BIG);
	test_equal(bp_release(pool, 1), -ESTALE);

	assert_counts(class_of(pool, 256), 1001, 1000);
	assert_counts(class_of(pool, 4096), 2000, 2000);
	assert_counts(class_of(pool, 8 * BP_MIB), 2, 2);
	assert_counts(class_of(pool, 0), 3, 3);
	assert_counts(class_of(pool, 16), 0, 0);
	assert_counts(test_stats(pool), 3006, 3005);
	test_equal(bp_get_class_stats(pool, 255, &stats, sizeof(stats)), -ENOENT);
	test_equal(bp_get_class_stats(pool, 0, NULL, sizeof(stats)), -EINVAL);
	bp_close(pool);
}

DAEMON_TEST(test_buffer_counts_in_its_own_arena)
{
	bp_channel *out = NULL, *in = NULL;
	struct bp_arena_stats stats;
	struct bp_buf buf;

	test_daemon_start(daemon, "--size", "1G", "--arenas", "2", "--decay", "1h", NULL);

	bp_pool *first = test_connect(daemon), *second = test_connect(daemon);
	cycle(first, 64, 1);
	cycle(second, BP_MIB, 16);

	const struct bp_arena_stats before[] = { arena(first, 0), arena(first, 1) };
	test_true(before[1].allocations > 0);
	test_ok(bp_channel_open(first, "c", 1, &out));
	test_ok(bp_channel_open(second, "c", 1, &in));
	for (unsigned i = 0; i < 1000; i++) {
		test_ok(bp_send(out, must_alloc(first, 1024), 0));
		test_ok(bp_recv(in, &buf, 0));
		test_ok(bp_release(second, buf.handle));
	}

	/* The second has the first's buffers in its cache now. */
	must_alloc(second, 1024);
	assert_counts(arena(first, 0), before[0].allocations + 1001, before[0].releases + 1000);
	assert_counts(arena(first, 1), before[1].allocations, before[1].releases);
	test_equal(bp_get_arena_stats(first, 2, &stats, sizeof(stats)), -ENOENT);
	bp_close(second);
	bp_close(first);
}

static void *cycle_in_thread(void *pool)
{
	cycle(pool, 512, 700);
	return NULL;
}

static int work_and_die(void *daemon)
{
	bp_pool *pool = test_connect(daemon);

	for (unsigned i = 0; i < 10; i++)
		test_in_thread(cycle_in_thread, pool);
	cycle(pool, 64, 10);
	must_alloc(pool, 64);
	return raise(SIGKILL);
}

static int work_while_tracked(void *daemon)
{
	setenv("BUFPOOL_LEAKS", "full", 1);

	bp_pool *pool = test_connect(daemon);
	cycle(pool, 64, 500);
	must_alloc(pool, 64);
	bp_close(pool);
	return 0;
}

DAEMON_TEST(test_every_end_of_a_buffer_counts_once)
{
	bp_channel *channel = NULL;

	test_daemon_start(daemon, "--size", "64M", NULL);

	bp_pool *pool = test_connect(daemon), *other = test_connect(daemon);
	const bp_handle shared = must_alloc(pool, 64);
	test_ok(bp_retain(pool, shared, NULL));
	test_ok(bp_retain(other, shared, NULL));
	test_ok(bp_release_batch(pool, (bp_handle[]){ shared, shared }, 2));
	assert_counts(test_stats(pool), 1, 0);
	test_ok(bp_release(other, shared));

	test_ok(bp_name_put(pool, "n", must_alloc(pool, 64), 0));
	test_ok(bp_name_put(pool, "n", must_alloc(pool, 64), 0));
	test_ok(bp_name_remove(pool, "n"));
	test_ok(bp_channel_open(pool, "c", 1, &channel));
	test_ok(bp_send(channel, must_alloc(pool, 64), 0));
	test_ok(bp_channel_remove(pool, "c"));
	test_ok(bp_trim(pool));
	assert_counts(test_stats(pool), 4, 4);

	test_wait(test_fork(work_and_die, daemon));
	test_join(test_fork(work_while_tracked, daemon));
	test_eventually(test_stats(pool).releases == 4 + 7011 + 501);
	assert_counts(test_stats(pool), 4 + 7011 + 501, 4 + 7011 + 501);
	bp_close(other);
	bp_close(pool);
}

DAEMON_TEST(test_stat_shows_the_counts)
{
	static char output[1 << 16];

	test_daemon_start(daemon, "--size", "64M", "--arenas", "1", NULL);

	bp_pool *pool = test_connect(daemon);
	cycle(pool, 4096, 1234);
	must_alloc(pool, 4096);

	test_equal(test_metric(daemon, "allocations_total"), 1235);
	test_equal(test_metric(daemon, "releases_total"), 1234);
	test_equal(test_metric(daemon, "class_allocations_total{class=\"4096\""), 1235);
	test_equal(test_metric(daemon, "arena_releases_total{arena=\"0\""), 1234);

	/* The pool, its arena and the class. */
	const char *rest = output;
	test_ok(test_tool(daemon, output, sizeof(output), "stat", "--json", NULL));
	for (unsigned i = 0; i < 3; i++) {
		test_true(rest = strstr(rest, "\"allocations\": 1235,"));
		test_true(rest = strstr(rest, "\"releases\": 1234"));
	}
	bp_close(pool);
}

static uint64_t references(bp_pool *pool, bp_handle handle)
{
	uint64_t count = 0;

	test_ok(bp_ref_count(pool, handle, &count));
	return count;
}

DAEMON_TEST(test_reference_count_has_every_holder)
{
	bp_channel *channel = NULL;
	uint64_t count = 7;

	test_daemon_start(daemon, "--size", "64M", NULL);

	bp_pool *pool = test_connect(daemon), *other = test_connect(daemon);
	const bp_handle handle = must_alloc(pool, 64), neighbour = must_alloc(pool, 64);
	test_ok(bp_retain(other, neighbour, NULL));
	test_equal(references(other, handle), 1);

	test_ok(bp_channel_open(pool, "c", 100, &channel));
	for (unsigned i = 0; i < 100; i++) {
		test_ok(bp_retain(pool, handle, NULL));
		test_ok(bp_send(channel, handle, 0));
	}
	test_ok(bp_retain(other, handle, NULL));
	test_ok(bp_retain(other, handle, NULL));
	test_equal(references(pool, handle), 103);
	test_ok(bp_name_put(pool, "n", handle, 0));
	test_equal(references(pool, handle), 103);

	test_ok(bp_channel_remove(pool, "c"));
	test_ok(bp_name_remove(pool, "n"));
	test_equal(references(pool, handle), 2);
	test_ok(bp_release_batch(other, (bp_handle[]){ handle, handle }, 2));
	test_equal(bp_ref_count(pool, handle, &count), -ESTALE);
	test_equal(bp_ref_count(pool, UINT64_MAX, &count), -ESTALE);
	test_equal(bp_ref_count(pool, neighbour, NULL), -EINVAL);
	test_equal(count, 7);
	bp_close(other);
	bp_close(pool);
}
