/*
 * Released huge and unpooled buffers are used again, and go back when they are old or in the way.
 */
#include <signal.h>
#include <string.h>

#include "client/alloc/alloc.h"
#include "tests/memory/common.h"

#define FRAME_BYTES (3 * CHUNK_BYTES)

POOL_TEST(test_reuse_needs_no_daemon_and_keeps_capacities_exact)
{
	static const size_t sizes[] = { FRAME_BYTES, 2 * CHUNK_BYTES + 1, FRAME_BYTES - 12345,
					FRAME_BYTES };
	struct bp_buf last = alloc_filled(f->pool, FRAME_BYTES, 0);

	test_ok(kill(f->daemon->pid, SIGSTOP));
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		test_ok(bp_release(f->pool, last.handle));

		const struct bp_buf buf = alloc_filled(f->pool, sizes[i], i);

		test_same(buf.data, last.data);
		test_equal(buf.size, sizes[i]);
		test_equal(buf.capacity, bp_align_up(sizes[i], PAGE_BYTES));
		test_equal(test_stats(f->pool).live_bytes, buf.capacity);
		test_equal(bp_release(f->pool, last.handle), -ESTALE);
		last = buf;
	}
	test_ok(kill(f->daemon->pid, SIGCONT));
}

enum {
	N_FRAMES = 40
};

static int consume_frames(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_channel *channel = open_channel(pool, "frames", 1);
	struct bp_buf buf;

	for (unsigned i = 0; i < N_FRAMES; i++) {
		test_ok(bp_recv(channel, &buf, PATIENCE_MS));
		test_true(test_verify(buf.data, PAGE_BYTES, i));
		test_ok(bp_release(pool, buf.handle));
	}
	return 0;
}

POOL_TEST(test_one_process_reuses_what_another_releases)
{
	bp_channel *channel = open_channel(f->pool, "frames", 1);
	const pid_t consumer = test_fork(consume_frames, f);
	const uint64_t n_before = n_commits(f->pool);
	struct bp_buf buf;

	for (unsigned i = 0; i < N_FRAMES; i++) {
		test_ok(bp_alloc(f->pool, FRAME_BYTES - i * PAGE_BYTES, &buf));
		test_fill(buf.data, PAGE_BYTES, i);
		test_ok(bp_send(channel, buf.handle, PATIENCE_MS));
	}
	test_join(consumer);

	/* One with each process, and one in the channel. */
	test_between(n_commits(f->pool) - n_before, 1, 3);
}

POOL_TEST(test_unpooled_buffers_are_reused)
{
	const uint64_t n_before = n_commits(f->pool);
	struct bp_buf buf;

	for (size_t size = 200 * BP_KIB; size > 100 * BP_KIB; size -= 5000) {
		test_ok(bp_alloc_unpooled(f->pool, size, &buf, NULL));
		test_equal(buf.capacity, bp_align_up(size, PAGE_BYTES));
		test_ok(bp_release(f->pool, buf.handle));
	}
	test_equal(n_commits(f->pool) - n_before, 1);

	/* It would hold more than twice its size. */
	test_ok(bp_alloc_unpooled(f->pool, 90 * BP_KIB, &buf, NULL));
	test_equal(n_commits(f->pool) - n_before, 2);
}

POOL_TEST(test_a_reused_buffer_is_zeroed_on_request)
{
	const struct bp_buf dirty = alloc_filled(f->pool, FRAME_BYTES, 1);
	struct bp_buf buf;

	test_ok(bp_release(f->pool, dirty.handle));
	test_ok(bp_alloc_zeroed(f->pool, FRAME_BYTES - 1, &buf));
	test_same(buf.data, dirty.data);
	test_equal(*(char *)buf.data, 0);
	test_equal_bytes(buf.data, (char *)buf.data + 1, buf.capacity - 1);
}

POOL_TEST(test_growing_sizes_do_not_pile_up)
{
	for (size_t size = 2 * CHUNK_BYTES + 1; size < FRAME_BYTES; size += 100 * BP_KIB) {
		test_ok(bp_release(f->pool, alloc_filled(f->pool, size, 0).handle));
		test_between(committed_bytes(f->pool), size, FRAME_BYTES + CHUNK_BYTES);
	}
}

POOL_TEST(test_kept_buffers_and_slack_are_room)
{
	const size_t size = 2 * CHUNK_BYTES + PAGE_BYTES;

	test_ok(bp_release(f->pool, alloc_filled(f->pool, FRAME_BYTES, 0).handle));
	assert_whole_budget(f->pool, PAGE_BYTES);

	test_ok(bp_release(f->pool, alloc_filled(f->pool, FRAME_BYTES, 0).handle));

	const bp_handle smaller = alloc_filled(f->pool, size, 1).handle;

	test_equal(count_grants(f->pool, PAGE_BYTES), (POOL_BYTES - size) / PAGE_BYTES);
	assert_whole(f->pool, smaller, 1);

	/* Its slack is gone, so it cannot serve its first size again. */
	const uint64_t n_before = n_commits(f->pool);

	test_ok(bp_release(f->pool, smaller));
	alloc_filled(f->pool, FRAME_BYTES, 2);
	test_true(n_commits(f->pool) > n_before);
}

/* Clients of 0.1 decide from this figure whether to wait for the daemon. */
POOL_TEST(test_a_kept_buffer_is_published_as_room)
{
	const bp_handle all = alloc_filled(f->pool, POOL_BYTES, 0).handle;
	const uint32_t n_returns = bp_pool_return_count(f->pool);

	test_equal(bp_region_room(&f->pool->region), 0);
	test_ok(bp_release(f->pool, all));
	test_eventually(bp_region_room(&f->pool->region) > 0);
	test_equal(bp_pool_return_count(f->pool), n_returns);
}

POOL_TEST(test_kept_buffers_go_back_after_the_decay_time_or_a_trim)
{
	test_ok(bp_release(f->pool, alloc_filled(f->pool, FRAME_BYTES, 0).handle));
	test_ok(bp_trim(f->pool));
	test_true(resident_bytes(f->pool) < FRAME_BYTES);

	bp_close(f->pool);
	test_daemon_stop(f->daemon, SIGTERM);
	fixture_start(f, SMALL_POOL, "--decay", "20ms");
	for (unsigned round = 0; round < 2; round++) {
		for (unsigned i = 0; i < 10; i++)
			test_ok(bp_release(f->pool, alloc_filled(f->pool, FRAME_BYTES, 0).handle));
		test_eventually(resident_bytes(f->pool) < FRAME_BYTES);
	}
}

static int race_for_frames(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	uint64_t random = f->board->values[0] + f->board->values[1]++;
	struct bp_buf buf;

	for (unsigned i = 0; i < 400; i++) {
		const uint64_t key = test_random(&random);

		test_ok(bp_alloc(pool, FRAME_BYTES - key % (CHUNK_BYTES - 1), &buf));

		/* The end is what a cut of the slack could hit. */
		char *end = (char *)buf.data + buf.capacity - PAGE_BYTES;

		test_fill(buf.data, 64, key);
		test_fill(end, PAGE_BYTES, key);
		if (i % 16 == 0)
			test_ok(bp_trim(pool));
		test_true(test_verify(buf.data, 64, key) && test_verify(end, PAGE_BYTES, key));
		test_ok(bp_release(pool, buf.handle));
	}
	return 0;
}

POOL_TEST(test_reuse_races_with_trims_and_other_processes)
{
	pid_t pids[3];

	f->board->values[0] = test_seed();
	for (size_t i = 0; i < BP_ARRAY_SIZE(pids); i++)
		pids[i] = test_fork(race_for_frames, f);
	for (size_t i = 0; i < BP_ARRAY_SIZE(pids); i++)
		test_join(pids[i]);
	assert_whole_budget(f->pool, POOL_BYTES);
}
