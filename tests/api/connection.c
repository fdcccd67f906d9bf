/* Connecting and closing, and the calls that describe a pool. */
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "tests/harness/files.h"
#include "tests/harness/fixture.h"

BARE_TEST(test_connecting_fails_with_its_cause)
{
	char long_path[300];
	bp_pool *pool = NULL;

	memset(long_path, 'x', sizeof(long_path) - 1);
	long_path[sizeof(long_path) - 1] = '\0';
	test_equal(bp_connect(f->daemon->socket, &pool), -ENOENT);
	test_equal(bp_connect(long_path, &pool), -ENAMETOOLONG);

	test_daemon_start(f->daemon, SMALL_POOL, NULL);
	test_equal(bp_connect(f->daemon->socket, NULL), -EINVAL);
	test_daemon_stop(f->daemon, SIGKILL);
	test_equal(bp_connect(f->daemon->socket, &pool), -ECONNREFUSED);
	test_true(!pool);
	bp_close(NULL);
}

static int connect_by_environment(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = NULL;

	test_ok(setenv("BUFPOOL_SOCKET", f->daemon->socket, 1));
	test_ok(bp_connect(NULL, &pool));
	assert_whole(pool, f->board->values[0], 1);
	return 0;
}

POOL_TEST(test_null_path_means_the_environment)
{
	f->board->values[0] = alloc_filled(f->pool, 100, 1).handle;
	test_join(test_fork(connect_by_environment, f));
}

POOL_TEST(test_connections_of_one_process_are_separate_holders)
{
	bp_pool *pools[8];
	bp_handle handles[BP_ARRAY_SIZE(pools)];

	/* One thread, turn about, so that a cache that served the wrong connection would show. */
	for (size_t i = 0; i < BP_ARRAY_SIZE(pools); i++) {
		pools[i] = test_connect(f->daemon);
		test_ok(bp_release(pools[i], alloc_number(pools[i], 0)));
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(pools); i++)
		handles[i] = alloc_filled(pools[i], 8, i).handle;
	for (size_t i = 0; i < BP_ARRAY_SIZE(pools); i++) {
		test_equal(bp_release(f->pool, handles[i]), -EPERM);
		assert_whole(f->pool, handles[i], i);
		bp_close(pools[i]);
		test_equal(bp_retain(f->pool, handles[i], NULL), -ESTALE);
		test_equal(test_stats(f->pool).live_buffers, BP_ARRAY_SIZE(pools) - 1 - i);
	}
}

POOL_TEST(test_one_thread_uses_two_pools)
{
	void *second = NULL;

	test_ok(test_daemon_setup(&second));
	test_daemon_start(second, "--size", "1M", "--page-size", "4K", "--max-order", "4", NULL);

	bp_pool *other = test_connect(second);

	for (uint64_t i = 1; i <= 100; i++) {
		const bp_handle here = alloc_filled(f->pool, i * 50, i).handle;
		const bp_handle there = alloc_filled(other, i * 50, ~i).handle;

		assert_whole(f->pool, here, i);
		assert_whole(other, there, ~i);
		test_ok(bp_release(f->pool, here));
	}
	test_equal(test_stats(f->pool).live_buffers, 0);
	test_equal(test_stats(other).live_buffers, 100);
	test_check(second);
	bp_close(other);
	test_ok(test_daemon_teardown(&second));
}

POOL_TEST(test_closing_drops_only_its_own_references)
{
	bp_pool *pool = test_connect(f->daemon);
	const bp_handle shared = alloc_filled(pool, 5000, 1).handle;
	const bp_handle own = alloc_filled(pool, 3 * CHUNK_BYTES, 2).handle;
	const bp_handle borrowed = alloc_filled(f->pool, 30, 3).handle;

	test_ok(bp_retain(f->pool, shared, NULL));
	test_ok(bp_retain(pool, own, NULL));
	test_ok(bp_retain(pool, borrowed, NULL));
	test_ok(send_number(pool, open_channel(pool, "kept", 1), 4, 0));
	test_ok(bp_name_put(pool, "kept", alloc_filled(pool, 70, 5).handle, 0));
	fill_caches(pool);
	bp_close(pool);

	test_equal(test_stats(f->pool).live_buffers, 4);
	test_equal(test_stats(f->pool).cached_bytes, 0);
	assert_whole(f->pool, shared, 1);
	test_ok(bp_release(f->pool, borrowed));
	test_equal(bp_retain(f->pool, borrowed, NULL), -ESTALE);
	test_equal(recv_number(f->pool, open_channel(f->pool, "kept", 1), 0), 4);
}

POOL_TEST(test_closing_leaves_nothing_in_the_process)
{
	const size_t n_descriptors = proc_count(getpid(), "fd");

	/* Each maps gigabytes, and there are more of them than the pool has slots for clients. */
	for (unsigned i = 0; i < 2100; i++) {
		bp_pool *pool = test_connect(f->daemon);

		if (i % 100 == 0) {
			alloc_number(pool, i);
			open_channel(pool, "left open", 1);
		}
		bp_close(pool);
	}
	test_equal(proc_count(getpid(), "fd"), n_descriptors);
	test_equal(test_stats(f->pool).live_buffers, 0);
}

POOL_TEST(test_figures_add_up)
{
	uint64_t live_bytes = 0;
	uint64_t n_live = 0;

	for (size_t size = 1; size < 3 * CHUNK_BYTES; size = size * 3 + 1, n_live++)
		live_bytes += alloc_filled(f->pool, size, 0).capacity;
	fill_caches(f->pool);

	const struct bp_stats stats = test_stats(f->pool);

	test_equal(stats.size_bytes, POOL_BYTES);
	test_equal(stats.chunk_bytes, CHUNK_BYTES);
	test_equal(stats.page_bytes, PAGE_BYTES);
	test_equal(stats.live_buffers, n_live);
	test_equal(stats.live_bytes, live_bytes);
	test_between(stats.cached_bytes, 1, POOL_BYTES);
	test_between(stats.free_bytes, 1, POOL_BYTES);
	test_equal(stats.live_bytes + stats.cached_bytes + stats.free_bytes, stats.committed_bytes);
}

POOL_TEST(test_structures_may_be_older_or_newer)
{
	const bp_handle handle = alloc_number(f->pool, 0);
	struct {
		struct bp_stats stats;
		uint64_t after_stats;
		struct bp_handle_info info;
		uint32_t after_info;
	} out;

	memset(&out, 0xff, sizeof(out));
	test_ok(bp_get_stats(f->pool, &out.stats, sizeof(uint64_t)));
	test_equal(out.stats.size_bytes, POOL_BYTES);
	test_equal(out.stats.chunk_bytes, UINT64_MAX);
	test_ok(bp_get_stats(f->pool, &out.stats, sizeof(out.stats) + sizeof(out.after_stats)));
	test_equal(out.after_stats, 0);

	test_ok(bp_handle_decode(f->pool, handle, &out.info, sizeof(uint32_t)));
	test_equal(out.info.kind, BP_HANDLE_SUBPAGE);
	test_equal(out.info.chunk, UINT32_MAX);
	test_ok(bp_handle_decode(f->pool, handle, &out.info, sizeof(out.info) + sizeof(uint32_t)));
	test_equal(out.after_info, 0);
}

TEST(test_each_error_has_a_phrase_of_its_own)
{
	static const int errors[] = { 0,	ESTALE,	   EPERM,  ENOMEM,  E2BIG,   EDQUOT,
				      EAGAIN,	ETIMEDOUT, ECHILD, EINVAL,  EPIPE,   EOVERFLOW,
				      ENOTCONN, EREMCHG,   ENOSPC, EUCLEAN, ENODATA, ENOBUFS,
				      ERANGE,	EXDEV,	   ENOENT, EEXIST,  EBUSY,   ECONNREFUSED };

	for (size_t i = 0; i < BP_ARRAY_SIZE(errors); i++)
		for (size_t j = 0; j < i; j++)
			test_true(strcmp(bp_strerror(-errors[i]), bp_strerror(-errors[j])) != 0);
	test_true(strcmp(bp_strerror(-ESTALE), strerror(ESTALE)) != 0);
	test_true(strcmp(bp_strerror(INT32_MIN), "") != 0);
	test_true(strcmp(bp_strerror(INT32_MAX), "") != 0);
}
