/* The default allocator, reference counts, and calls on what has been released. */
#include <pthread.h>

#include "tests/api/kinds.h"

/* The kind of a new ByteBuf under this setting, or the error. */
static int default_kind(bp_pool *pool, const char *setting)
{
	const struct bp_allocator_options options = { .heap_bytes = POOL_BYTES };
	enum bp_allocator_kind kind;
	bp_allocator *allocator;

	test_ok(setting ? setenv("BUFPOOL_ALLOCATOR", setting, 1) : unsetenv("BUFPOOL_ALLOCATOR"));

	const int r = bp_allocator_open_default(pool, &options, sizeof(options), &allocator);

	if (r < 0)
		return r;

	struct bp_bytebuf buf = bytebuf_of(allocator, "works");

	test_ok(bp_allocator_get_kind(allocator, &kind));
	test_equal(buf.kind, kind);
	test_ok(bp_bytebuf_release(&buf));
	bp_allocator_close(allocator);
	return (int)kind;
}

POOL_TEST(test_a_setting_chooses_the_default_allocator)
{
	static const struct {
		const char *setting;
		int with_pool, without_pool;
	} cases[] = {
		{ "Unpooled", BP_ALLOCATOR_UNPOOLED_DIRECT, BP_ALLOCATOR_UNPOOLED_HEAP },
		{ "pooled", BP_ALLOCATOR_POOLED_DIRECT, BP_ALLOCATOR_POOLED_HEAP },
		{ "pooled-direct", BP_ALLOCATOR_POOLED_DIRECT, -EINVAL },
		{ "unpooled-direct", BP_ALLOCATOR_UNPOOLED_DIRECT, -EINVAL },
		{ "pooled-heap", BP_ALLOCATOR_POOLED_HEAP, BP_ALLOCATOR_POOLED_HEAP },
		{ "unpooled-heap", BP_ALLOCATOR_UNPOOLED_HEAP, BP_ALLOCATOR_UNPOOLED_HEAP },
		{ "unpoled", -EINVAL, -EINVAL },
		{ "", BP_ALLOCATOR_POOLED_DIRECT, BP_ALLOCATOR_POOLED_HEAP },
		{ NULL, BP_ALLOCATOR_POOLED_DIRECT, BP_ALLOCATOR_POOLED_HEAP },
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++) {
		test_equal(default_kind(f->pool, cases[i].setting), cases[i].with_pool);
		test_equal(default_kind(NULL, cases[i].setting), cases[i].without_pool);
	}
}

FOR_EACH_KIND(test_the_count_is_the_number_of_releases_to_come)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "counted");
	struct bp_bytebuf slice;

	test_ok(bp_bytebuf_retain(&buf));
	test_ok(bp_bytebuf_slice(&buf, 0, 5, &slice));
	test_equal(bp_bytebuf_ref_count(&slice), 1);
	for (unsigned n = 2; n > 0; n--) {
		test_equal(bp_bytebuf_ref_count(&buf), n);
		test_ok(bp_bytebuf_release(&buf));
	}
	test_equal(bp_bytebuf_ref_count(&buf), 0);
	test_equal(bp_bytebuf_ref_count(NULL), 0);
	test_ok(bp_bytebuf_release(&slice));
}

FOR_EACH_KIND(test_the_copy_of_a_slice_can_grow)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "one two");
	struct bp_bytebuf slice, copy;

	test_ok(bp_bytebuf_slice(&buf, 0, 3, &slice));
	test_equal(bp_bytebuf_copy(&slice, 0, 3, &slice), -EINVAL);
	test_ok(bp_bytebuf_copy(&slice, 0, 3, &copy));
	test_ok(bp_bytebuf_write_u8(&copy, 's'));
	assert_reads(&copy, "ones");
	assert_reads(&buf, "one two");
	test_ok(bp_bytebuf_release(&buf));
	test_ok(bp_bytebuf_release(&slice));
	test_ok(bp_bytebuf_release(&copy));
}

static void *slice_and_release(void *buf)
{
	for (unsigned i = 0; i < 50000; i++) {
		struct bp_bytebuf slice;

		test_ok(bp_bytebuf_slice(buf, 0, 1, &slice));
		test_ok(bp_bytebuf_release(&slice));
	}
	return NULL;
}

FOR_EACH_KIND(test_threads_slice_one_bytebuf_at_once)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "contended");
	pthread_t thread;

	test_ok(pthread_create(&thread, NULL, slice_and_release, &buf));
	slice_and_release(&buf);
	test_ok(pthread_join(thread, NULL));
	assert_reads(&buf, "contended");
	test_ok(bp_bytebuf_release(&buf));
}

/* The quick count must not be taken for the buffer that has the same place now. */
POOL_TEST(test_a_view_of_memory_that_was_taken_away_is_stale)
{
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	struct bp_bytebuf buf = bytebuf_of(allocator, "first"), slice, view;
	struct bp_buf range;

	test_ok(bp_bytebuf_slice(&buf, 0, 1, &slice));
	test_ok(bp_bytebuf_readable_range(&buf, &range));
	test_ok(bp_bytebuf_release(&buf));
	test_ok(bp_release(f->pool, range.handle));

	buf = bytebuf_of(allocator, "later");
	test_same(buf.data, slice.data);
	test_ok(bp_bytebuf_duplicate(&buf, &view));
	test_equal(bp_bytebuf_slice(&slice, 0, 1, &view), -ESTALE);
	test_equal(bp_bytebuf_release(&slice), -ESTALE);
	test_ok(bp_bytebuf_release(&view));
	test_ok(bp_bytebuf_release(&buf));
	bp_allocator_close(allocator);
}

static void assert_all_fail(struct bp_bytebuf *buf, int error)
{
	struct bp_bytebuf copy;
	size_t index;
	char *text;
	double real;
	int32_t number;
	int order;

	test_equal(bp_bytebuf_read_i24le(buf, &number), error);
	test_equal(bp_bytebuf_get_f64be(buf, 0, &real), error);
	test_equal(bp_bytebuf_write_string(buf, "", 0, BP_CHARSET_UTF8, NULL), error);
	test_equal(bp_bytebuf_set_string(buf, 0, "", 0, BP_CHARSET_UTF8, NULL), error);
	test_equal(bp_bytebuf_read_string(buf, 0, BP_CHARSET_UTF8, &text, NULL), error);
	test_equal(bp_bytebuf_set_zeros(buf, 0, 0), error);
	test_equal(bp_bytebuf_set_from(buf, 0, buf, 0, 0), error);
	test_equal(bp_bytebuf_read_copy(buf, 0, &copy), error);
	test_equal(bp_bytebuf_index_of(buf, 0, 0, 0, &index), error);
	test_equal(bp_bytebuf_find(buf, 0, 0, "", 0, &index), error);
	test_equal(bp_bytebuf_bytes_before(buf, 0, &index), error);
	test_equal(bp_bytebuf_compare(buf, buf, &order), error);
	test_equal(bp_bytebuf_equal(buf, buf, &order), error);
	test_equal(bp_bytebuf_hash(buf, &number), error);
}

TEST(test_calls_refuse_a_missing_or_released_bytebuf)
{
	assert_all_fail(NULL, -EINVAL);
	assert_all_fail(&(struct bp_bytebuf){ 0 }, -ESTALE);
}
