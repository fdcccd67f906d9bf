/* Allocating, sharing and describing buffers. */
#include <signal.h>
#include <string.h>
#include <sys/wait.h>

#include "tests/api/contention.h"
#include "tests/api/costs.h"
#include "tests/harness/fixture.h"

BARE_TEST(test_every_size_is_aligned_and_apart)
{
	struct bp_buf bufs[400];
	size_t n = 0;

	fixture_start(f, "--size", "128M", "--max-order", "7");
	/* On, below and above each step that either policy might have. */
	for (size_t step = 16; step <= 2 * CHUNK_BYTES;
	     step += BP_MAX(16, (1U << bp_log2(step)) / 4))
		for (size_t size = step - 1; size <= step + 1; size++, n++) {
			test_ok(bp_alloc(f->pool, size, &bufs[n]));
			test_true(bufs[n].handle != 0);
			test_equal(bufs[n].size, size);
			test_between(bufs[n].capacity, size, 2 * size + 16);
			test_equal((uintptr_t)bufs[n].data % (size >= 4096 ? 4096 : 16), 0);
			test_fill(bufs[n].data, bufs[n].capacity, n);
		}
	for (size_t i = 0; i < n; i++) {
		test_true(test_verify(bufs[i].data, bufs[i].capacity, i));
		test_ok(bp_release(f->pool, bufs[i].handle));
	}
}

POOL_TEST(test_zeroed_buffers_are_zero_to_their_capacity)
{
	struct bp_buf buf;

	for (size_t size = 1; size < 3 * CHUNK_BYTES; size *= 5) {
		test_ok(bp_alloc(f->pool, size, &buf));
		memset(buf.data, 0xff, buf.capacity);
		test_ok(bp_release(f->pool, buf.handle));

		test_ok(bp_alloc_zeroed(f->pool, size, &buf));
		test_equal(buf.size, size);
		test_equal(*(uint8_t *)buf.data, 0);
		test_ok(memcmp(buf.data, (uint8_t *)buf.data + 1, buf.capacity - 1));
		test_ok(bp_release(f->pool, buf.handle));
	}
}

static int borrow_and_rewrite(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	struct bp_buf buf;

	test_ok(bp_retain(pool, f->board->values[0], &buf));
	test_ok(bp_retain(pool, buf.handle, NULL));
	test_true(buf.size == 10 && test_verify(buf.data, buf.size, 1));
	test_fill(buf.data, buf.capacity, 2);
	test_ok(bp_set_size(pool, buf.handle, buf.capacity));
	step_done(f);

	step_await(f, 2);
	test_ok(bp_release(pool, buf.handle));
	test_true(test_verify(buf.data, buf.capacity, 2));
	test_ok(bp_release(pool, buf.handle));
	test_equal(bp_release(pool, buf.handle), -ESTALE);
	return 0;
}

POOL_TEST(test_bytes_size_and_count_are_shared_between_processes)
{
	static const size_t sizes[] = { 20, 5000, 100000, CHUNK_BYTES + 1 };

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		struct bp_buf buf = alloc_filled(f->pool, sizes[i], 1);

		test_ok(bp_set_size(f->pool, buf.handle, 10));
		f->board->values[0] = buf.handle;
		f->board->step = 0;

		const pid_t child = test_fork(borrow_and_rewrite, f);

		step_await(f, 1);
		test_ok(bp_lookup(f->pool, buf.handle, &buf));
		test_true(buf.size == buf.capacity && test_verify(buf.data, buf.size, 2));
		test_ok(bp_release(f->pool, buf.handle));
		test_equal(bp_release(f->pool, buf.handle), -EPERM);
		test_ok(bp_release(f->pool, alloc_filled(f->pool, sizes[i], 3).handle));
		test_equal(test_stats(f->pool).live_buffers, 1);
		step_done(f);
		test_join(child);
		test_equal(test_stats(f->pool).live_buffers, 0);
	}
}

POOL_TEST(test_threads_of_two_connections_share_buffers)
{
	bp_pool *second = test_connect(f->daemon);

	share_between(f, second);
	bp_close(second);
}

POOL_TEST(test_size_goes_from_zero_to_the_capacity)
{
	struct bp_buf buf = alloc_filled(f->pool, 1000, 0);

	test_ok(bp_set_size(f->pool, buf.handle, 0));
	test_equal(bp_set_size(f->pool, buf.handle, buf.capacity + 1), -EINVAL);
	test_equal(bp_set_size(f->pool, buf.handle, SIZE_MAX), -EINVAL);
	test_equal(bp_set_size(f->pool, buf.handle, 4 * BP_GIB + 1), -EINVAL);
	test_ok(bp_lookup(f->pool, buf.handle, &buf));
	test_equal(buf.size, 0);

	/* The next owner of the same memory starts with its own size. */
	test_ok(bp_release(f->pool, buf.handle));
	test_ok(bp_lookup(f->pool, alloc_filled(f->pool, 999, 0).handle, &buf));
	test_equal(buf.size, 999);
}

static struct bp_handle_info decode(bp_pool *pool, bp_handle handle)
{
	struct bp_handle_info info;

	test_ok(bp_handle_decode(pool, handle, &info, sizeof(info)));
	return info;
}

BARE_TEST(test_handles_decode_to_their_place)
{
	fixture_start(f, "--size", "64M", "--arenas", "1", "--policy", "buddy");

	/* In a tree of depth 11, node 2 is the left half, and 3072 the first page after it. */
	const struct bp_buf half = alloc_filled(f->pool, 8 * BP_MIB, 0);
	const struct bp_handle_info run = decode(f->pool, half.handle);

	test_equal(run.kind, BP_HANDLE_RUN);
	test_equal(run.memory_map_idx, 2);
	for (unsigned i = 0; i < 4; i++) {
		const struct bp_buf buf = alloc_filled(f->pool, 2048, 0);
		const struct bp_handle_info slot = decode(f->pool, buf.handle);

		test_equal(slot.kind, BP_HANDLE_SUBPAGE);
		test_equal(slot.chunk, run.chunk);
		test_equal((uint8_t *)buf.data - (uint8_t *)half.data,
			   8 * BP_MIB + (slot.memory_map_idx - 3072) * PAGE_BYTES +
				   slot.bitmap_idx * 2048UL);
	}

	const struct bp_handle_info huge =
		decode(f->pool, alloc_filled(f->pool, 16 * BP_MIB + 1, 0).handle);

	test_equal(huge.kind, BP_HANDLE_HUGE);
	test_equal(huge.memory_map_idx, 0);
	test_true(huge.chunk != run.chunk);

	test_ok(bp_release(f->pool, half.handle));
	test_equal(decode(f->pool, half.handle).generation, run.generation);

	const struct bp_handle_info again =
		decode(f->pool, alloc_filled(f->pool, 8 * BP_MIB, 0).handle);

	test_equal(again.memory_map_idx, 2);
	test_true(again.generation != run.generation);
}

static int hit_the_cache(void *argument)
{
	static const size_t sizes[] = { 16, 256, 4096, 32768, 65536 };
	const struct fixture *f = argument;
	const uint64_t at_start = count_mallocs();
	bp_pool *pool = test_connect(f->daemon);
	struct bp_buf buf;
	int failed = 0;

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++)
		test_ok(bp_release(pool, alloc_filled(pool, sizes[i], 0).handle));

	const uint64_t warm = count_mallocs();

	test_true(warm > at_start);
	forbid_system_calls();
	for (size_t i = 0; i < 50000 && !failed; i++)
		failed = bp_alloc(pool, sizes[i % BP_ARRAY_SIZE(sizes)], &buf) ||
			 bp_release(pool, buf.handle);
	failed = failed || count_mallocs() != warm;
	step_done(f);

	/* This needs the daemon, which shows that the filter bites. */
	if (f->board->values[0])
		failed = bp_alloc(pool, 4 * CHUNK_BYTES, &buf);
	exit_quietly(failed);
	return failed;
}

POOL_TEST(test_cache_hits_make_no_system_call_or_malloc)
{
	test_join(test_fork(hit_the_cache, f));

	f->board->values[0] = true;

	const int status = test_wait(test_fork(hit_the_cache, f));

	test_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGSYS);
	test_equal(f->board->step, 2);
}
