/* No memory is stranded: in caches, in empty subpages, in other arenas, or in an idle pool. */
#include <sys/stat.h>

#include "client/core/hooks.h"
#include "tests/api/contention.h"
#include "tests/harness/fixture.h"

/* With several arenas in the pool, this leaves a chunk in another one that holds nothing live. */
static int cache_and_idle(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);

	for (unsigned round = 1;; round++) {
		fill_caches(pool);
		f->board->values[0]++;
		step_await(f, round);
	}
	return 0;
}

enum {
	N_IDLERS = 3
};

static void start_idlers(struct fixture *f)
{
	for (unsigned i = 0; i < N_IDLERS; i++)
		test_fork(cache_and_idle, f);
	test_eventually(f->board->values[0] == N_IDLERS);
}

/* Has them use the caches that were emptied behind their backs, and so fill them again. */
static void wake_idlers(const struct fixture *f)
{
	step_done(f);
	test_eventually(f->board->values[0] == (f->board->step + 1ULL) * N_IDLERS);
}

BARE_TEST(test_caches_of_idle_processes_come_back_before_enomem)
{
	static const size_t sizes[] = { POOL_BYTES, 2 * CHUNK_BYTES, CHUNK_BYTES, PAGE_BYTES,
					1024 };

	fixture_start(f, SMALL_POOL, "--arenas", "4", "--decay", "1h");
	start_idlers(f);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		fill_caches(f->pool);
		test_true(test_stats(f->pool).cached_bytes > 0);
		assert_whole_budget(f->pool, sizes[i]);
		wake_idlers(f);
	}
}

POOL_TEST(test_room_in_other_arenas_is_used_before_enomem)
{
	bp_pool *pools[4];
	size_t n_pages = 0;

	for (size_t i = 0; i < BP_ARRAY_SIZE(pools); i++) {
		pools[i] = test_connect(f->daemon);
		alloc_filled(pools[i], PAGE_BYTES, i);
		n_pages++;
	}

	struct hoard hoard = hoard_gather(f->pool, PAGE_BYTES, POOL_BYTES / PAGE_BYTES);

	test_equal(n_pages + hoard.n, POOL_BYTES / PAGE_BYTES);
	test_equal(hoard.error, -ENOMEM);

	/* One page, left in one connection's cache, is found by another for another size. */
	test_ok(bp_release(f->pool, hoard.handles[--hoard.n]));
	alloc_filled(pools[0], 4096, 0);
	hoard_release(&hoard);
	for (size_t i = 0; i < BP_ARRAY_SIZE(pools); i++)
		bp_close(pools[i]);
}

POOL_TEST(test_whole_budget_is_there_after_churn)
{
	uint64_t random = test_seed();
	bp_handle handles[300] = { 0 };
	struct bp_buf buf;

	for (unsigned i = 0; i < 20000; i++) {
		bp_handle *handle = &handles[test_random(&random) % BP_ARRAY_SIZE(handles)];
		const uint64_t roll = test_random(&random);
		const size_t size = 1 + (roll >> 16) % (16U << roll % (i % 100 ? 15 : 19));

		if (*handle)
			test_ok(bp_release(f->pool, *handle));

		const int r = bp_alloc(f->pool, size, &buf);

		test_true(r == 0 || r == -ENOMEM);
		*handle = r == 0 ? buf.handle : 0;
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(handles); i++)
		if (handles[i])
			test_ok(bp_release(f->pool, handles[i]));
	assert_whole_budget(f->pool, POOL_BYTES);
	assert_whole_budget(f->pool, 512);
}

BARE_TEST(test_threads_are_served_while_the_daemon_takes_memory_back)
{
	fixture_start(f, "--size", "3M", "--max-order", "6", "--arenas", "8", "--decay", "1ms");
	churn_and_trim(f);
}

static bool is_at_rest(bp_pool *pool)
{
	const struct bp_stats stats = test_stats(pool);

	return stats.cached_bytes == 0 && stats.committed_bytes <= CHUNK_BYTES;
}

BARE_TEST(test_idle_pool_falls_to_one_spare_chunk)
{
	fixture_start(f, SMALL_POOL, "--arenas", "4", "--decay", "100ms");

	const uint64_t at_start = resident_bytes(f->pool);

	start_idlers(f);
	for (unsigned round = 0; round < 2; round++) {
		struct hoard hoard = hoard_gather(f->pool, 1024, 12 * BP_KIB);

		test_true(resident_bytes(f->pool) >= 12 * BP_MIB);
		hoard_release(&hoard);
		wake_idlers(f);
		test_eventually(is_at_rest(f->pool));
		/*
		 * Besides the spare chunk, only the generations of the buffers that were used stay.
		 */
		test_eventually(resident_bytes(f->pool) <= at_start + CHUNK_BYTES + POOL_BYTES / 8);
	}
}

BARE_TEST(test_decay_takes_a_cache_that_filled_without_the_daemon)
{
	fixture_start(f, SMALL_POOL, "--arenas", "1", "--decay", "100ms");

	/* This keeps the chunk, so that nothing below has a reason to call the daemon. */
	const bp_handle anchor = alloc_filled(f->pool, PAGE_BYTES, 1).handle;

	for (unsigned round = 0; round < 2; round++) {
		test_ok(bp_release(f->pool, alloc_filled(f->pool, 4096, 0).handle));
		test_eventually(test_stats(f->pool).cached_bytes == 0);
	}
	assert_whole(f->pool, anchor, 1);
	test_ok(bp_release(f->pool, anchor));
	test_eventually(is_at_rest(f->pool));
}

BARE_TEST(test_trim_does_not_wait_for_the_decay)
{
	fixture_start(f, SMALL_POOL, "--arenas", "4", "--decay", "1h");
	assert_whole_budget(f->pool, CHUNK_BYTES / 2);
	start_idlers(f);
	test_true(!is_at_rest(f->pool));
	test_ok(bp_trim(f->pool));
	test_true(is_at_rest(f->pool));
}

BARE_TEST(test_load_at_a_chunks_border_does_not_thrash)
{
	fixture_start(f, SMALL_POOL, "--arenas", "1", "--decay", "1h");
	alloc_filled(f->pool, CHUNK_BYTES, 0);

	const uint32_t n_returns = bp_pool_return_count(f->pool);

	for (unsigned i = 0; i < 100; i++) {
		struct hoard hoard = hoard_gather(f->pool, CHUNK_BYTES / 2, 5);

		hoard_release(&hoard);
		test_ok(hoard.error);
	}
	test_equal(bp_pool_return_count(f->pool), n_returns);
}

BARE_TEST(test_huge_buffer_goes_back_without_the_decay)
{
	fixture_start(f, SMALL_POOL, "--decay", "1h");
	test_ok(bp_release(f->pool, alloc_filled(f->pool, 10 * BP_MIB, 0).handle));
	test_eventually(is_at_rest(f->pool) && resident_bytes(f->pool) < 10 * BP_MIB);
}
