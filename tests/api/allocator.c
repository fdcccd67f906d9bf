/* The four kinds of allocator: where their memory comes from, and what it costs. */
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

#include "tests/api/costs.h"
#include "tests/api/kinds.h"

static bool all_zero(const uint8_t *bytes, size_t size)
{
	return bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0;
}

POOL_TEST(test_bad_allocators_are_refused)
{
	const struct bp_allocator_options tiny = { .heap_bytes = POOL_BYTES - 1 };
	struct {
		struct bp_allocator_options known;
		uint64_t unknown;
	} later = { .unknown = 1 };
	const enum bp_allocator_kind heap = BP_ALLOCATOR_POOLED_HEAP;
	bp_allocator *allocator = NULL;

	test_equal(bp_allocator_open(f->pool, 0, NULL, 0, &allocator), -EINVAL);
	test_equal(bp_allocator_open(f->pool, 5, NULL, 0, &allocator), -EINVAL);
	test_equal(bp_allocator_open(f->pool, heap, NULL, 0, NULL), -EINVAL);
	test_equal(bp_allocator_open(NULL, BP_ALLOCATOR_POOLED_DIRECT, NULL, 0, &allocator),
		   -EINVAL);
	test_equal(bp_allocator_open(NULL, BP_ALLOCATOR_UNPOOLED_DIRECT, NULL, 0, &allocator),
		   -EINVAL);
	test_equal(bp_allocator_open(NULL, heap, &tiny, sizeof(tiny), &allocator), -EINVAL);
	test_equal(bp_allocator_open(NULL, heap, &later.known, sizeof(later), &allocator), -EINVAL);
	test_true(!allocator);
	bp_allocator_close(NULL);

	struct bp_stats stats;

	later.unknown = 0;
	test_ok(bp_allocator_open(NULL, heap, &later.known, sizeof(later), &allocator));
	test_ok(bp_allocator_get_stats(allocator, &stats, sizeof(stats)));
	test_equal(stats.size_bytes, BP_GIB);
	bp_allocator_close(allocator);
}

FOR_EACH_KIND(test_bad_requests_are_refused)
{
	struct bp_bytebuf buf = { 0 };

	test_equal(bp_bytebuf_alloc(NULL, 1, 1, 0, &buf), -EINVAL);
	test_equal(bp_bytebuf_alloc(allocator, 1, 1, 0, NULL), -EINVAL);
	test_equal(bp_bytebuf_alloc(allocator, 0, 0, 0, &buf), -EINVAL);
	test_equal(bp_bytebuf_alloc(allocator, 2, 1, 0, &buf), -EINVAL);
	test_equal(bp_bytebuf_alloc(allocator, 1, 1, 2, &buf), -EINVAL);
	test_equal(bp_bytebuf_alloc(allocator, SIZE_MAX, SIZE_MAX, 0, &buf), -E2BIG);
	test_equal(bp_bytebuf_alloc_io(allocator, SIZE_MAX, SIZE_MAX, 0, &buf), -E2BIG);
	test_true(!buf.data);

	buf = bytebuf_of(allocator, "kept");
	test_equal(bp_bytebuf_ensure_writable(&buf, SIZE_MAX), -ENOBUFS);
	test_equal(bp_bytebuf_ensure_writable(&buf, SIZE_MAX - 4), -E2BIG);
	test_equal(bp_bytebuf_ensure_writable(&buf, PTRDIFF_MAX - 4), -E2BIG);
	test_equal(bp_bytebuf_set_capacity(&buf, SIZE_MAX), -E2BIG);
	assert_reads(&buf, "kept");
	test_ok(bp_bytebuf_release(&buf));
}

FOR_EACH_KIND(test_only_direct_memory_is_shared)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "where?");
	const bool direct = buf.kind < BP_ALLOCATOR_POOLED_HEAP;
	struct bp_buf range;

	test_ok(bp_bytebuf_readable_range(&buf, &range));
	test_equal(range.handle != 0, direct);
	test_equal(test_stats(f->pool).live_buffers, direct);
	test_equal((uintptr_t)buf.data % 16, 0);
	test_ok(bp_bytebuf_release(&buf));
}

FOR_EACH_KIND(test_zeroed_memory_is_zero_as_it_grows)
{
	struct bp_bytebuf buf;

	for (size_t size = 100; size < 100000; size *= 3) {
		test_ok(bp_bytebuf_alloc(allocator, size, size, 0, &buf));
		memset(buf.data, 0xff, size);
		test_ok(bp_bytebuf_release(&buf));
	}
	test_ok(bp_bytebuf_alloc(allocator, 97, BP_BYTEBUF_UNLIMITED, BP_BYTEBUF_ZEROED, &buf));
	for (size_t size = 100; size < 100000; size *= 3) {
		test_true(all_zero(buf.data, buf.capacity));
		test_ok(bp_bytebuf_set_capacity(&buf, size));
	}
	test_ok(bp_bytebuf_release(&buf));
}

POOL_TEST(test_unpooled_pages_go_back_at_once)
{
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_UNPOOLED_DIRECT);
	struct bp_bytebuf buf = bytebuf_of(allocator, "alone");
	void *page = buf.data;
	unsigned char resident = 0;

	test_ok(mincore(page, 1, &resident));
	test_true(resident & 1);
	test_ok(bp_bytebuf_release(&buf));
	test_equal(test_stats(f->pool).cached_bytes, 0);
	test_eventually(mincore(page, 1, &resident) == 0 && !(resident & 1));
	bp_allocator_close(allocator);
}

static int use_inherited_heap(void *argument)
{
	struct bp_bytebuf *buf = argument;

	test_ok(bp_bytebuf_set_u8(buf, 0, 'P'));
	test_ok(bp_bytebuf_set_capacity(buf, 100000));
	assert_reads(buf, "Private");
	test_ok(bp_bytebuf_release(buf));
	return 0;
}

BARE_TEST(test_heaps_need_no_daemon_and_survive_fork)
{
	for (enum bp_allocator_kind kind = BP_ALLOCATOR_POOLED_HEAP;
	     kind <= BP_ALLOCATOR_UNPOOLED_HEAP; kind++) {
		bp_allocator *allocator = open_allocator(NULL, kind);
		struct bp_bytebuf buf = bytebuf_of(allocator, "private");

		test_join(test_fork(use_inherited_heap, &buf));
		assert_reads(&buf, "private");
		test_ok(bp_bytebuf_release(&buf));
		bp_allocator_close(allocator);
	}
}

BARE_TEST(test_pooled_heap_keeps_its_budget)
{
	bp_allocator *allocator = open_allocator(NULL, BP_ALLOCATOR_POOLED_HEAP);
	struct bp_bytebuf all;
	struct bp_bytebuf more = bytebuf_of(allocator, "cached");

	test_ok(bp_bytebuf_release(&more));
	test_ok(bp_bytebuf_alloc(allocator, POOL_BYTES, SIZE_MAX, 0, &all));
	test_equal(bp_bytebuf_alloc(allocator, 1, 1, 0, &more), -ENOMEM);
	test_equal(bp_bytebuf_set_capacity(&all, POOL_BYTES + 1), -E2BIG);
	test_ok(bp_bytebuf_release(&all));
	test_ok(bp_bytebuf_alloc(allocator, 1, 1, 0, &more));
	bp_allocator_close(allocator);
}

POOL_TEST(test_growth_settles_for_what_is_needed)
{
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	struct bp_bytebuf buf = bytebuf_of(allocator, "kept");
	struct hoard hoard = hoard_gather(f->pool, CHUNK_BYTES, 12);

	/* Three chunks are left, and doubling would ask for four. */
	test_equal(bp_bytebuf_ensure_writable(&buf, 3 * CHUNK_BYTES), -ENOMEM);
	test_equal(buf.capacity, 4);
	test_ok(bp_bytebuf_ensure_writable(&buf, 2 * CHUNK_BYTES));
	test_equal(buf.capacity, 2 * CHUNK_BYTES + 4);
	assert_reads(&buf, "kept");
	hoard_release(&hoard);
	bp_allocator_close(allocator);
}

POOL_TEST(test_io_buffers_are_pooled_direct_where_possible)
{
	for (enum bp_allocator_kind kind = BP_ALLOCATOR_POOLED_DIRECT;
	     kind <= BP_ALLOCATOR_UNPOOLED_HEAP; kind++)
		for (int with_pool = kind < BP_ALLOCATOR_POOLED_HEAP; with_pool <= 1; with_pool++) {
			bp_allocator *allocator = open_allocator(with_pool ? f->pool : NULL, kind);
			struct bp_bytebuf bufs[3];

			for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++) {
				test_ok(bp_bytebuf_alloc_io(allocator, 512, SIZE_MAX, 0, &bufs[i]));
				test_equal(bufs[i].kind,
					   with_pool ? BP_ALLOCATOR_POOLED_DIRECT : kind);
				test_ok(bp_bytebuf_set_capacity(&bufs[i], 512 + i * 4000));
				test_equal((uintptr_t)bufs[i].data % 4096, 0);
			}
			for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++)
				test_ok(bp_bytebuf_release(&bufs[i]));
			bp_allocator_close(allocator);
		}
}

static size_t await_transfer(bp_ring *ring)
{
	struct bp_completion completion;
	size_t n = 0;

	test_ok(bp_ring_wait(ring, &completion, 1, &n, PATIENCE_MS));
	test_ok(completion.error);
	return completion.buf.size;
}

POOL_TEST(test_ranges_go_through_a_ring)
{
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	struct bp_bytebuf out = bytebuf_of(allocator, "header|payload");
	struct bp_bytebuf in;
	struct bp_buf range;
	bp_ring *ring = NULL;
	int ends[2];

	test_ok(pipe2(ends, O_CLOEXEC));
	test_ok(bp_ring_open(f->pool, NULL, 0, &ring));
	test_ok(bp_bytebuf_skip(&out, strlen("header|")));
	test_ok(bp_bytebuf_readable_range(&out, &range));
	test_ok(bp_ring_write(ring, ends[1], &range, BP_IO_STREAM, 0, 0));
	test_ok(bp_bytebuf_skip(&out, await_transfer(ring)));
	assert_reads(&out, "");

	test_ok(bp_bytebuf_alloc_io(allocator, 100, 100, 0, &in));
	test_ok(bp_bytebuf_write_u8(&in, '>'));
	test_ok(bp_bytebuf_writable_range(&in, &range));
	test_equal(range.size, 99);
	test_ok(bp_ring_read(ring, ends[0], &range, BP_IO_STREAM, 0, 0));
	test_ok(bp_bytebuf_commit(&in, await_transfer(ring)));
	assert_reads(&in, ">payload");

	bp_ring_close(ring);
	bp_allocator_close(allocator);
	close(ends[0]);
	close(ends[1]);
}

/* Returns how many times the heap was asked while a ByteBuf went through its whole life. */
static uint64_t live_once(bp_allocator *allocator, bp_channel *channel)
{
	const uint64_t before = count_mallocs();
	struct bp_bytebuf buf;
	struct bp_bytebuf view;

	test_ok(bp_bytebuf_alloc(allocator, 16, BP_BYTEBUF_UNLIMITED, 0, &buf));
	for (uint64_t i = 0; i < 100; i++)
		test_ok(bp_bytebuf_write_u64be(&buf, i));
	test_ok(bp_bytebuf_read_slice(&buf, 400, &view));
	test_ok(bp_bytebuf_discard_read_bytes(&buf));
	if (buf.kind < BP_ALLOCATOR_POOLED_HEAP) {
		test_ok(bp_bytebuf_send(channel, &view, 0));
		test_ok(bp_bytebuf_recv(channel, &view, 0));
	}
	test_ok(bp_bytebuf_release(&view));
	test_ok(bp_bytebuf_duplicate(&buf, &view));
	test_ok(bp_bytebuf_release(&buf));
	test_ok(bp_bytebuf_release(&view));
	return count_mallocs() - before;
}

POOL_TEST(test_steady_state_calls_no_malloc)
{
	static const enum bp_allocator_kind pooled[] = { BP_ALLOCATOR_POOLED_DIRECT,
							 BP_ALLOCATOR_POOLED_HEAP };
	bp_channel *channel = open_channel(f->pool, "loop", 1);
	bp_allocator *allocator = open_allocator(NULL, BP_ALLOCATOR_UNPOOLED_HEAP);

	/* The counter works: this kind allocates once, and again for each doubling. */
	test_equal(live_once(allocator, channel), 6);
	bp_allocator_close(allocator);

	for (size_t i = 0; i < BP_ARRAY_SIZE(pooled); i++) {
		allocator = open_allocator(f->pool, pooled[i]);
		live_once(allocator, channel);
		/* Enough allocations for the thread's cache to be trimmed several times. */
		for (unsigned round = 0; round < 5000; round++)
			test_equal(live_once(allocator, channel), 0);
		bp_allocator_close(allocator);
	}
}

static int leak_from_six_places(void *argument)
{
	const struct fixture *f = argument;
	struct bp_bytebuf bufs[6];
	char report[8192];
	size_t n_sites = 0;

	test_ok(setenv("BUFPOOL_LEAKS", "full", 1));

	bp_pool *pool = test_connect(f->daemon);
	bp_allocator *allocator = open_allocator(pool, BP_ALLOCATOR_POOLED_DIRECT);
	bp_channel *channel = open_channel(pool, "loop", 2);

	for (size_t i = 2; i < BP_ARRAY_SIZE(bufs); i++)
		bufs[i] = bytebuf_of(allocator, "");
	test_ok(bp_bytebuf_send(channel, &bufs[4], 0));
	test_ok(bp_bytebuf_send(channel, &bufs[5], 0));

	/* Each pair would count as one place if the library recorded an address of its own. */
	test_ok(bp_bytebuf_alloc(allocator, 1, 1, 0, &bufs[0]));
	test_ok(bp_bytebuf_alloc(allocator, 1, 1, 0, &bufs[1]));
	test_ok(bp_bytebuf_write_zeros(&bufs[2], 1000));
	test_ok(bp_bytebuf_write_zeros(&bufs[3], 1000));
	test_ok(bp_bytebuf_recv(channel, &bufs[4], 0));
	test_ok(bp_bytebuf_recv(channel, &bufs[5], 0));

	test_ok(test_tool(f->daemon, report, sizeof(report), "leaks", NULL));
	for (const char *at = report; (at = strstr(at, "test-bytebuf+0x")); at++)
		n_sites++;
	test_equal(n_sites, BP_ARRAY_SIZE(bufs));
	return 0;
}

POOL_TEST(test_leaks_are_traced_to_the_callers_code)
{
	test_join(test_fork(leak_from_six_places, f));
}
