/* Reading and writing a ByteBuf. The kind makes no difference here, so no daemon is needed. */
#include <string.h>

#include "tests/api/kinds.h"

/* The unpooled heap, so that AddressSanitizer sees any byte that is touched out of bounds. */
static int setup(void **state)
{
	*state = open_allocator(NULL, BP_ALLOCATOR_UNPOOLED_HEAP);
	return 0;
}

static int teardown(void **state)
{
	bp_allocator_close(*state);
	return 0;
}

#define HEAP_TEST(name) TEST_CASE(name, setup, teardown, bp_allocator *allocator)

/* All eight calls of one type, at an odd address and on both sides of each bound. */
#define INTEGER_TEST(type, bits, number, stored) \
	HEAP_TEST(test_##type) \
	{ \
		const size_t size = (bits) / 8; \
		uint##bits##_t value = 0; \
		struct bp_bytebuf buf; \
\
		test_ok(bp_bytebuf_alloc(allocator, 1, 1 + 2 * size, BP_BYTEBUF_ZEROED, &buf)); \
		test_ok(bp_bytebuf_write_zeros(&buf, 1)); \
		test_ok(bp_bytebuf_skip(&buf, 1)); \
		test_ok(bp_bytebuf_write_##type(&buf, number)); \
		bp_bytebuf_write_##type##_unchecked(&buf, number); \
		test_equal(bp_bytebuf_write_##type(&buf, 0), -ENOBUFS); \
		assert_reads(&buf, stored stored); \
\
		memset(buf.data, 0, buf.capacity); \
		bp_bytebuf_set_##type##_unchecked(&buf, 1, number); \
		test_ok(bp_bytebuf_set_##type(&buf, 1 + size, number)); \
		test_equal(bp_bytebuf_set_##type(&buf, 2 + size, 0), -ERANGE); \
		test_equal(bp_bytebuf_set_##type(&buf, SIZE_MAX, 0), -ERANGE); \
		assert_reads(&buf, stored stored); \
\
		test_equal(bp_bytebuf_get_##type##_unchecked(&buf, 1), number); \
		test_ok(bp_bytebuf_get_##type(&buf, 1 + size, &value)); \
		test_equal(bp_bytebuf_get_##type(&buf, 2 + size, &value), -ENODATA); \
		test_equal(bp_bytebuf_get_##type(&buf, SIZE_MAX, &value), -ENODATA); \
		test_equal(value, number); \
\
		value = 0; \
		test_equal(bp_bytebuf_read_##type##_unchecked(&buf), number); \
		test_ok(bp_bytebuf_read_##type(&buf, &value)); \
		test_ok(bp_bytebuf_set_reader_index(&buf, 2 + size)); \
		test_equal(bp_bytebuf_read_##type(&buf, &value), -ENODATA); \
		test_equal(buf.reader_index, 2 + size); \
		test_equal(value, number); \
		test_ok(bp_bytebuf_release(&buf)); \
	}

INTEGER_TEST(u8, 8, 0xf1, "\xf1")
INTEGER_TEST(u16be, 16, 0xf1e2, "\xf1\xe2")
INTEGER_TEST(u16le, 16, 0xf1e2, "\xe2\xf1")
INTEGER_TEST(u32be, 32, 0xf1e2d3c4, "\xf1\xe2\xd3\xc4")
INTEGER_TEST(u32le, 32, 0xf1e2d3c4, "\xc4\xd3\xe2\xf1")
INTEGER_TEST(u64be, 64, 0xf1e2d3c4b5a69788, "\xf1\xe2\xd3\xc4\xb5\xa6\x97\x88")
INTEGER_TEST(u64le, 64, 0xf1e2d3c4b5a69788, "\x88\x97\xa6\xb5\xc4\xd3\xe2\xf1")

HEAP_TEST(test_stale_bytes_cannot_be_read)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "a secret");
	struct bp_bytebuf other = bytebuf_of(allocator, "");
	char bytes[8] = "";

	test_ok(bp_bytebuf_mark_writer(&buf));
	test_ok(bp_bytebuf_clear(&buf));
	test_ok(bp_bytebuf_reset_writer(&buf));
	test_ok(bp_bytebuf_write_bytes(&buf, "no", 2));

	test_equal(bp_bytebuf_read_bytes(&buf, bytes, 3), -ENODATA);
	test_equal(bp_bytebuf_get_bytes(&buf, 2, bytes, 1), -ENODATA);
	test_equal(bp_bytebuf_get_bytes(&buf, 1, bytes, SIZE_MAX), -ENODATA);
	test_equal(bp_bytebuf_skip(&buf, 3), -ENODATA);
	test_equal(bp_bytebuf_slice(&buf, 0, 3, &other), -ENODATA);
	test_equal(bp_bytebuf_read_slice(&buf, 3, &other), -ENODATA);
	test_equal(bp_bytebuf_write_from(&other, &buf, 3), -ENODATA);
	test_equal(bp_bytebuf_set_writer_index(&buf, 3), -ERANGE);
	test_equal(bp_bytebuf_set_reader_index(&buf, 3), -ERANGE);
	test_equal_text(bytes, "");
	assert_reads(&buf, "no");
	assert_reads(&other, "");
	test_ok(bp_bytebuf_release(&buf));
	test_ok(bp_bytebuf_release(&other));
}

HEAP_TEST(test_growth_doubles_and_then_slows)
{
	static const size_t steps[][2] = {
		{ 1, 64 },
		{ 65, 128 },
		{ 1000, 1024 },
		{ 4 * BP_MIB, 4 * BP_MIB },
		{ 4 * BP_MIB + 1, 8 * BP_MIB },
		{ 17 * BP_MIB, 20 * BP_MIB },
		{ 20 * BP_MIB + 1, 28 * BP_MIB },
		{ 28 * BP_MIB + 1, 30 * BP_MIB },
	};
	struct bp_bytebuf buf;

	test_ok(bp_bytebuf_alloc(allocator, 0, 30 * BP_MIB, 0, &buf));
	for (size_t i = 0; i < BP_ARRAY_SIZE(steps); i++) {
		test_ok(bp_bytebuf_ensure_writable(&buf, steps[i][0]));
		test_equal(buf.capacity, steps[i][1]);
	}
	test_equal(bp_bytebuf_ensure_writable(&buf, 30 * BP_MIB + 1), -ENOBUFS);
	test_ok(bp_bytebuf_release(&buf));
}

HEAP_TEST(test_a_bytebuf_can_be_appended_to_itself)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "abc");

	test_ok(bp_bytebuf_write_bytes(&buf, buf.data + 1, 2));
	assert_reads(&buf, "abcbc");
	test_ok(bp_bytebuf_set_capacity(&buf, 5));
	test_ok(bp_bytebuf_write_from(&buf, &buf, 3));
	assert_reads(&buf, "bcabc");
	test_ok(bp_bytebuf_release(&buf));
}

static void assert_every_call_gives(struct bp_bytebuf *buf, int error)
{
	int (*const plain[])(struct bp_bytebuf *) = {
		bp_bytebuf_retain,	 bp_bytebuf_release,
		bp_bytebuf_clear,	 bp_bytebuf_mark_reader,
		bp_bytebuf_reset_reader, bp_bytebuf_mark_writer,
		bp_bytebuf_reset_writer, bp_bytebuf_discard_read_bytes,
	};
	int (*const sized[])(struct bp_bytebuf *, size_t) = {
		bp_bytebuf_set_reader_index, bp_bytebuf_set_writer_index, bp_bytebuf_skip,
		bp_bytebuf_commit,	     bp_bytebuf_ensure_writable,  bp_bytebuf_set_capacity,
		bp_bytebuf_write_zeros,
	};
	struct bp_bytebuf view;
	struct bp_buf range;
	uint32_t value = 0;

	for (size_t i = 0; i < BP_ARRAY_SIZE(plain); i++)
		test_equal(plain[i](buf), error);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sized); i++)
		test_equal(sized[i](buf, 0), error);
	test_equal(bp_bytebuf_duplicate(buf, &view), error);
	test_equal(bp_bytebuf_slice(buf, 0, 0, &view), error);
	test_equal(bp_bytebuf_read_slice(buf, 0, &view), error);
	test_equal(bp_bytebuf_get_bytes(buf, 0, &value, 0), error);
	test_equal(bp_bytebuf_set_bytes(buf, 0, &value, 0), error);
	test_equal(bp_bytebuf_read_bytes(buf, &value, 0), error);
	test_equal(bp_bytebuf_write_bytes(buf, &value, 0), error);
	test_equal(bp_bytebuf_write_from(buf, buf, 0), error);
	test_equal(bp_bytebuf_readable_range(buf, &range), error);
	test_equal(bp_bytebuf_writable_range(buf, &range), error);
	test_equal(bp_bytebuf_get_u32be(buf, 0, &value), error);
	test_equal(bp_bytebuf_set_u32be(buf, 0, value), error);
	test_equal(bp_bytebuf_read_u32be(buf, &value), error);
	test_equal(bp_bytebuf_write_u32be(buf, value), error);
}

HEAP_TEST(test_null_and_released_bytebufs_are_refused)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "gone");

	test_equal(bp_bytebuf_read_bytes(&buf, NULL, 1), -EINVAL);
	test_equal(bp_bytebuf_write_bytes(&buf, NULL, 1), -EINVAL);
	test_equal(bp_bytebuf_read_u8(&buf, NULL), -EINVAL);
	test_equal(bp_bytebuf_duplicate(&buf, NULL), -EINVAL);
	test_equal(bp_bytebuf_duplicate(&buf, &buf), -EINVAL);
	test_ok(bp_bytebuf_write_bytes(&buf, NULL, 0));
	assert_reads(&buf, "gone");
	test_ok(bp_bytebuf_release(&buf));

	assert_every_call_gives(&buf, -ESTALE);
	assert_every_call_gives(NULL, -EINVAL);
}
