/* Fixed values. Those that Netty has a call for are what Netty 4.1.48 gives. */
#include <dlfcn.h>
#include <math.h>
#include <string.h>

#include "tests/api/kinds.h"

#ifndef TEST_BUILDDIR
#define TEST_BUILDDIR "build"
#endif

/* A string literal as two arguments, with any zero bytes in it. */
#define BYTES(literal) literal, sizeof(literal) - 1

#define TEXT "a\u00e9\u20ac\U0001f600"

static struct bp_bytebuf buf;

static int setup(void **state)
{
	*state = open_allocator(NULL, BP_ALLOCATOR_UNPOOLED_HEAP);
	return bp_bytebuf_alloc(*state, 0, BP_BYTEBUF_UNLIMITED, 0, &buf);
}

static int teardown(void **state)
{
	bp_allocator_close(*state);
	return bp_bytebuf_release(&buf);
}

#define HEAP_TEST(name) TEST_CASE(name, setup, teardown, bp_allocator *allocator)

static void hold(const char *bytes, size_t size)
{
	test_ok(bp_bytebuf_clear(&buf));
	test_ok(bp_bytebuf_write_bytes(&buf, bytes, size));
}

static void assert_holds(const char *bytes, size_t size)
{
	test_equal(buf.writer_index, size);
	test_equal_bytes(buf.data, bytes, size);
}

HEAP_TEST(test_numbers_are_stored_as_netty_does)
{
	hold(BYTES(""));
	test_ok(bp_bytebuf_write_u24be(&buf, 0x123456));
	test_ok(bp_bytebuf_write_u24le(&buf, 0x7f123456));
	test_ok(bp_bytebuf_write_i24be(&buf, -2));
	test_ok(bp_bytebuf_write_f32be(&buf, 1.5F));
	test_ok(bp_bytebuf_write_f32le(&buf, -0.1F));
	test_ok(bp_bytebuf_write_f64be(&buf, M_PI));
	test_ok(bp_bytebuf_write_f64le(&buf, -0.0));
	assert_holds(BYTES("\x12\x34\x56\x56\x34\x12\xff\xff\xfe\x3f\xc0\0\0\xcd\xcc\xcc\xbd"
			   "\x40\x09\x21\xfb\x54\x44\x2d\x18\0\0\0\0\0\0\0\x80"));
	test_equal(bp_bytebuf_get_i24be_unchecked(&buf, 6), -2);
	test_equal(bp_bytebuf_get_u24be_unchecked(&buf, 6), 0xfffffe);
	test_true(bp_bytebuf_get_f64be_unchecked(&buf, 17) == M_PI);
}

HEAP_TEST(test_hashes_are_nettys)
{
	static const struct {
		const char *bytes;
		int32_t hash;
	} cases[] = {
		{ "", 1 },
		{ "a", 128 },
		{ "abc", 126145 },
		{ "abcd", 1633837955 },
		{ "hello, world", -897134440 },
		{ "\xff\xfe\x80\x81\xf0\x90", -94316992 },
		{ "\xe1", 1 }, /* the sum is 0 */
	};
	int32_t hash;

	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++) {
		hold(cases[i].bytes, strlen(cases[i].bytes));
		test_ok(bp_bytebuf_hash(&buf, &hash));
		test_equal(hash, cases[i].hash);
	}
}

static void assert_decodes(enum bp_charset charset, const char *expected)
{
	char *text = NULL;

	test_equal(bp_bytebuf_read_string(&buf, buf.writer_index, charset, &text, NULL),
		   expected ? 0 : -EILSEQ);
	test_equal(buf.reader_index, expected ? buf.writer_index : 0);
	if (expected)
		test_equal_text(text, expected);
	free(text);
}

HEAP_TEST(test_strings_are_stored_as_netty_does)
{
	static const struct {
		enum bp_charset charset;
		const char *text;
		const char *bytes;
		size_t size;
	} cases[] = {
		{ BP_CHARSET_UTF8, TEXT, BYTES(TEXT) },
		{ BP_CHARSET_UTF16, TEXT, BYTES("\xfe\xff\0a\0\xe9\x20\xac\xd8\x3d\xde\0") },
		{ BP_CHARSET_UTF16, "", BYTES("") },
		{ BP_CHARSET_UTF16BE, TEXT, BYTES("\0a\0\xe9\x20\xac\xd8\x3d\xde\0") },
		{ BP_CHARSET_UTF16LE, TEXT, BYTES("a\0\xe9\0\xac\x20\x3d\xd8\0\xde") },
		{ BP_CHARSET_LATIN1, "a\u00e9", BYTES("a\xe9") },
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++) {
		hold(BYTES(""));
		test_ok(bp_bytebuf_write_string(&buf, cases[i].text, strlen(cases[i].text),
						cases[i].charset, NULL));
		assert_holds(cases[i].bytes, cases[i].size);
		assert_decodes(cases[i].charset, cases[i].text);
	}
	hold(BYTES("\xff\xfez\0"));
	assert_decodes(BP_CHARSET_UTF16, "z");
	hold(BYTES("\0z"));
	assert_decodes(BP_CHARSET_UTF16, "z");
}

HEAP_TEST(test_malformed_text_is_refused)
{
	static const char *const not_utf8[] = {
		"\x80",
		"\xc0\xaf",
		"\xe0\x9f\xbf",
		"\xed\xa0\x80",
		"\xf4\x90\x80\x80",
		"\xe2\x82",
		"\xf8\x88\x80\x80\x80",
		"\xff",
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(not_utf8); i++) {
		const size_t size = strlen(not_utf8[i]);

		hold(not_utf8[i], size);
		assert_decodes(BP_CHARSET_UTF8, NULL);
		test_equal(bp_bytebuf_write_string(&buf, not_utf8[i], size, BP_CHARSET_UTF8, NULL),
			   -EILSEQ);
	}
	hold(BYTES("\xdc\0\xd8\0"));
	assert_decodes(BP_CHARSET_UTF16BE, NULL);
	test_equal(bp_bytebuf_write_string(&buf, BYTES(TEXT), BP_CHARSET_LATIN1, NULL), -EILSEQ);
	test_equal(bp_bytebuf_write_string(&buf, BYTES("a"), 0, NULL), -EINVAL);
	test_equal(bp_bytebuf_write_string(&buf, NULL, 1, BP_CHARSET_UTF8, NULL), -EINVAL);
	test_equal(bp_bytebuf_write_string(&buf, "a", SIZE_MAX, BP_CHARSET_UTF8, NULL), -EINVAL);
}

static void *look_up(void *library, const char *name)
{
	void *symbol = dlsym(library, name);

	if (!symbol)
		test_fail("%s is not exported", name);
	return symbol;
}

#define EXPORTED(name) ((__typeof__(&(name)))look_up(library, #name))

/* As another language would call them: by name, in the shared library. */
HEAP_TEST(test_checked_accessors_are_exported)
{
	void *library = dlopen(TEST_BUILDDIR "/client/.libs/libbufpool-client.so", RTLD_NOW);

	test_true(library);
#define TRY(type, T, size) \
	{ \
		T value = 0; \
\
		hold(BYTES("")); \
		test_ok(EXPORTED(bp_bytebuf_write_##type)(&buf, 7)); \
		test_equal(EXPORTED(bp_bytebuf_readable)(&buf), size); \
		test_ok(EXPORTED(bp_bytebuf_get_##type)(&buf, 0, &value)); \
		test_true(value == 7); \
		test_ok(EXPORTED(bp_bytebuf_set_##type)(&buf, 0, 9)); \
		test_true(bp_bytebuf_get_##type##_unchecked(&buf, 0) == 9); \
		test_ok(EXPORTED(bp_bytebuf_read_##type)(&buf, &value)); \
		test_true(value == 9); \
		test_equal(EXPORTED(bp_bytebuf_read_##type)(&buf, &value), -ENODATA); \
	}
	BP_BYTEBUF_TYPES_(TRY)
	test_equal(EXPORTED(bp_bytebuf_writable)(&buf), bp_bytebuf_writable(&buf));
	dlclose(library);
}
