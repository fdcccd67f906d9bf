/* The kernel's pages: transparent huge ones, and base pages of 64 KiB. */
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "shm/manage/private.h"
#include "tests/memory/common.h"

/* While this is not 0, the program behaves as on a kernel with pages of that size. */
static size_t pretended_page_bytes;

long pretending_sysconf(int name) __asm__("__wrap_sysconf");
long real_sysconf(int name) __asm__("__real_sysconf");
int pretending_madvise(void *start, size_t bytes, int advice) __asm__("__wrap_madvise");
int real_madvise(void *start, size_t bytes, int advice) __asm__("__real_madvise");

long pretending_sysconf(int name)
{
	return name == _SC_PAGESIZE && pretended_page_bytes ? (long)pretended_page_bytes
							    : real_sysconf(name);
}

int pretending_madvise(void *start, size_t bytes, int advice)
{
	if (!pretended_page_bytes)
		return real_madvise(start, bytes, advice);
	if ((uintptr_t)start % pretended_page_bytes) {
		errno = EINVAL;
		return -1;
	}
	return real_madvise(start, bp_align_up(bytes, pretended_page_bytes), advice);
}

/* The tables of small chunks are shorter than such a page, and start on no border of one. */
TEST(test_private_memory_works_with_pages_of_64_kib)
{
	struct bp_region region;
	struct bp_committer committer;
	struct bp_shape shape;
	struct bp_buffer buffers[6];

	bp_shape_init(&shape);
	shape.budget_bytes = 64 * BP_MIB;
	for (shape.max_order = 0; shape.max_order <= 8; shape.max_order += 2) {
		const size_t size = (size_t)shape.page_bytes << shape.max_order;

		test_ok(bp_private_init(&region, &committer, &shape));
		pretended_page_bytes = 64 * BP_KIB;
		for (size_t i = 0; i < BP_ARRAY_SIZE(buffers); i++) {
			test_ok(bp_private_alloc(&committer, size + i % 2, &buffers[i]));
			test_fill(buffers[i].data, size, i);
		}
		for (size_t i = 0; i < BP_ARRAY_SIZE(buffers); i++) {
			test_true(test_verify(buffers[i].data, size, i));
			test_ok(bp_private_free(&committer, buffers[i].handle));
		}
		pretended_page_bytes = 0;
		test_equal(committer.committed_bytes, 0);
		bp_region_unmap(&region);
	}
}

static void need_huge_pages(const struct fixture *f)
{
	const enum bp_thp thp = bp_region_thp(&f->pool->region);

	test_true(thp == BP_THP_WORKS || thp == BP_THP_SCARCE || thp == BP_THP_REFUSED);
	if (thp != BP_THP_WORKS)
		test_skip("transparent huge pages: %s", bp_thp_describe(thp));
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
	test_skip("the sanitizer's shadow memory takes faults of its own");
#endif
}

/* The faults that a new connection, with a mapping of its own, takes to touch all of a buffer. */
static long count_faults(const struct fixture *f, bp_handle handle)
{
	bp_pool *pool = test_connect(f->daemon);
	struct rusage before, after;
	struct bp_buf buf;

	test_ok(bp_retain(pool, handle, &buf));
	test_ok(getrusage(RUSAGE_THREAD, &before));
	for (size_t at = 0; at < buf.size; at += 4 * BP_KIB)
		((volatile char *)buf.data)[at]++;
	test_ok(getrusage(RUSAGE_THREAD, &after));
	bp_close(pool);
	return after.ru_minflt - before.ru_minflt;
}

BARE_TEST(test_a_new_process_takes_at_most_two_faults_a_mebibyte)
{
	static const size_t sizes[] = { 2 * BP_MIB, 16 * BP_MIB, 17 * BP_MIB + 12345 };
	struct bp_buf buf;

	fixture_start(f, "--size", "128M");
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		test_ok(bp_alloc(f->pool, sizes[i], &buf));
		need_huge_pages(f);
		test_between(count_faults(f, buf.handle), 1, 2 * sizes[i] / BP_MIB);
	}
}

BARE_TEST(test_holes_that_are_committed_again_are_huge_pages)
{
	fixture_start(f, "--size", "32M", "--arenas", "1", "--decay", "1h");
	need_huge_pages(f);

	struct hoard survivors = burst(f->pool, BP_BLOCK_BYTES / SURVIVOR_BYTES);

	test_ok(bp_trim(f->pool));

	const struct bp_buf buf = alloc_filled(f->pool, BP_MIB, 0);

	test_between(count_faults(f, buf.handle), 1, 2);
	assert_survivors_whole(&survivors);
	hoard_release(&survivors);
}

static void assert_works_without(struct fixture *f, enum bp_thp reason)
{
	assert_whole(f->pool, alloc_filled(f->pool, 5 * BP_MIB, 1).handle, 1);
	test_equal_text(bp_thp_name(bp_region_thp(&f->pool->region)), bp_thp_name(reason));
}

BARE_TEST(test_a_pool_without_huge_pages_works_and_says_why)
{
	/* The daemon inherits this. */
	test_ok(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0));
	fixture_start(f, "--size", "64M");
	test_ok(prctl(PR_SET_THP_DISABLE, 0, 0, 0, 0));
	assert_works_without(f, BP_THP_REFUSED);

	bp_close(f->pool);
	test_daemon_stop(f->daemon, SIGTERM);
	fixture_start(f, "--size", "64M", "--transparent-huge-pages=no");
	assert_works_without(f, BP_THP_OFF);

	bp_close(f->pool);
	test_daemon_stop(f->daemon, SIGTERM);
	fixture_start(f, SMALL_POOL);
	assert_works_without(f, BP_THP_SMALL_CHUNKS);
}

BARE_TEST(test_a_false_word_of_huge_pages_makes_no_buffer_overrun_its_place)
{
	struct bp_buf buf;

	fixture_start(f, "--size", "16M", "--max-order", "5");
	bp_memory_table(&f->pool->region)->thp = BP_THP_WORKS;

	const uint64_t before = committed_bytes(f->pool);
	test_ok(bp_alloc(f->pool, 2 * BP_MIB + 1, &buf));
	test_true(committed_bytes(f->pool) - before < 3 * BP_MIB);
}
