/* What the model of a composite cannot show: that nothing is copied, and failures half way. */
#include <sys/uio.h>

#include "tests/api/kinds.h"

FOR_EACH_KIND(test_a_composite_is_written_out_from_its_components_own_memory)
{
	struct bp_bytebuf head = bytebuf_of(allocator, "head "),
			  body = bytebuf_of(allocator, "body");
	struct bp_buf ranges[3], plain;
	bp_composite *composite;
	char written[16] = "";
	size_t n;
	int fds[2];

	test_ok(bp_composite_new(&composite));
	test_ok(bp_composite_append(composite, &head));
	test_ok(bp_composite_append(composite, &body));
	test_ok(bp_composite_skip(composite, 1));
	test_ok(bp_composite_readable_ranges(composite, ranges, 1, &n));
	test_equal(n, 1);
	test_ok(bp_composite_readable_ranges(composite, ranges, 3, &n));
	test_equal(n, 2);
	test_ok(bp_bytebuf_readable_range(&body, &plain));
	test_same(ranges[0].data, head.data + 1);
	test_same(ranges[1].data, body.data);
	test_equal(ranges[1].handle, plain.handle);

	/* A set is seen by both. Later growth and release of the originals is not. */
	test_ok(bp_composite_set_bytes(composite, 4, "-B", 2));
	assert_reads(&body, "Body");
	test_ok(bp_bytebuf_write_zeros(&head, 100));
	test_ok(bp_bytebuf_release(&head));
	test_ok(bp_bytebuf_release(&body));

	const struct iovec vector[] = { { ranges[0].data, ranges[0].size },
					{ ranges[1].data, ranges[1].size } };

	test_ok(pipe(fds));
	test_equal(writev(fds[1], vector, 2), 8);
	test_equal(read(fds[0], written, sizeof(written) - 1), 8);
	test_equal_text(written, "ead-Body");
	close(fds[0]);
	close(fds[1]);
	bp_composite_free(composite);
}

POOL_TEST(test_a_failure_half_way_changes_nothing)
{
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	struct bp_bytebuf first = bytebuf_of(allocator, "one"),
			  second = bytebuf_of(allocator, "two");
	bp_composite *composite, *slice = NULL;
	struct bp_bytebuf view;
	struct bp_buf range;

	test_ok(bp_composite_new(&composite));
	test_ok(bp_composite_append(composite, &first));
	test_ok(bp_composite_append(composite, &second));
	test_ok(bp_bytebuf_release(&first));

	/* The second component's memory gets all the references that it can take. */
	test_ok(bp_bytebuf_readable_range(&second, &range));
	while (bp_retain(f->pool, range.handle, NULL) == 0)
		;
	test_equal(bp_bytebuf_slice(&second, 0, 1, &view), -EOVERFLOW);
	test_equal(bp_composite_append_composite(composite, composite), -EOVERFLOW);
	test_equal(bp_composite_read_slice(composite, 6, &slice), -EOVERFLOW);
	test_true(!slice);
	test_equal(bp_composite_count(composite), 2);
	test_equal(bp_composite_readable(composite), 6);
	bp_composite_free(composite);
	test_equal(test_stats(f->pool).live_buffers, 1);
	bp_allocator_close(allocator);
}

TEST(test_composites_refuse_missing_arguments)
{
	const struct bp_bytebuf released = { 0 };
	bp_composite *composite;
	struct bp_bytebuf buf;
	uint8_t byte;
	size_t n;

	test_equal(bp_composite_new(NULL), -EINVAL);
	test_ok(bp_composite_new(&composite));
	test_equal(bp_composite_append(composite, &released), -ESTALE);
	test_equal(bp_composite_append(composite, NULL), -EINVAL);
	test_equal(bp_composite_append(NULL, &released), -EINVAL);
	test_equal(bp_composite_append_composite(composite, NULL), -EINVAL);
	test_equal(bp_composite_slice(composite, 0, 0, NULL), -EINVAL);
	test_equal(bp_composite_copy(composite, 0, 0, NULL, &buf), -EINVAL);
	test_equal(bp_composite_read_u8(NULL, &byte), -EINVAL);
	test_equal(bp_composite_read_u8(composite, NULL), -EINVAL);
	test_equal(bp_composite_read_u8(composite, &byte), -ENODATA);
	test_equal(bp_composite_readable_ranges(composite, NULL, 1, &n), -EINVAL);
	test_equal(bp_composite_find(composite, 0, 0, NULL, 1, &n), -EINVAL);
	test_ok(bp_composite_get_bytes(composite, 0, NULL, 0));
	test_equal(bp_composite_readable(NULL), 0);
	bp_composite_free(composite);
	bp_composite_free(NULL);
}
