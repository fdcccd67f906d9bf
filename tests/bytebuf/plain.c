#include "tests/bytebuf/plain.h"

#include <iconv.h>
#include <string.h>

uint64_t plain_seed;

size_t plain_below(size_t limit)
{
	return test_random(&plain_seed) % limit;
}

size_t plain_argument(size_t limit)
{
	switch (plain_below(20)) {
	case 0:
		return limit + 1;
	case 1:
		return SIZE_MAX - plain_below(limit + 1);
	case 2:
		return limit;
	default:
		return plain_below(plain_below(limit + 1) + 1);
	}
}

void plain_fill(uint8_t *bytes, size_t size)
{
	static const char *const characters[] = {
		"a", "a", "a", "b", "", "\u00e9", "\u20ac", "\U0001f600", "\xd8", "\xdc"
	};

	for (size_t i = 0; i < size;) {
		const char *c = characters[plain_below(plain_below(BP_ARRAY_SIZE(characters)) + 1)];

		do
			bytes[i++] = (uint8_t)*c;
		while (i < size && *c && *++c);
	}
}

bool plain_within(size_t index, size_t size, size_t limit)
{
	return (unsigned __int128)index + size <= limit;
}

long plain_find(const uint8_t *bytes, size_t size, size_t from, size_t to, const uint8_t *needle,
		size_t needle_size)
{
	long found = -ENOENT;

	if (from > size || to > size)
		return -ENODATA;
	for (size_t i = BP_MIN(from, to); i + needle_size <= BP_MAX(from, to); i++)
		if (memcmp(bytes + i, needle, needle_size) == 0 && (found < 0 || from > to))
			found = (long)i;
	return found;
}

void plain_assert_found(int r, const size_t *index, long expected)
{
	test_equal(r < 0 ? r : (long)*index, expected);
}

int plain_compare(const uint8_t *a, size_t a_size, const uint8_t *b, size_t b_size)
{
	for (size_t i = 0; i < a_size || i < b_size; i++) {
		const int left = i < a_size ? a[i] : -1, right = i < b_size ? b[i] : -1;

		if (left != right)
			return left < right ? -1 : 1;
	}
	return 0;
}

int32_t plain_hash(const uint8_t *bytes, size_t size)
{
	uint32_t hash = 1;

	for (size_t i = 0; i < size / 4; i++)
		hash = 31 * hash + (uint32_t)plain_load("u32be", bytes + 4 * i, 4);
	for (size_t i = size - size % 4; i < size; i++)
		hash = 31 * hash + bytes[i] - (bytes[i] < 128 ? 0 : 256);
	return hash == 0 ? 1 : (int32_t)hash;
}

static size_t shift_of(const char *type, size_t size, size_t i)
{
	return 8 * (strstr(type, "le") ? i : size - 1 - i);
}

uint64_t plain_load(const char *type, const uint8_t *bytes, size_t size)
{
	uint64_t bits = 0;

	for (size_t i = 0; i < size; i++)
		bits |= (uint64_t)bytes[i] << shift_of(type, size, i);
	return type[0] == 'i' && bits >= 0x800000 ? bits | 0xff000000 : bits;
}

void plain_store(const char *type, uint8_t *bytes, size_t size, uint64_t bits)
{
	for (size_t i = 0; i < size; i++)
		bytes[i] = (uint8_t)(bits >> shift_of(type, size, i));
}

#define NATIVE (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? "le" : "be")

uint64_t plain_bits(const void *value, size_t value_size)
{
	return plain_load(NATIVE, value, value_size);
}

void plain_set_bits(void *value, size_t value_size, uint64_t bits)
{
	plain_store(NATIVE, value, value_size, bits);
}

enum bp_charset plain_charset(void)
{
	return (enum bp_charset)(BP_CHARSET_UTF8 + plain_below(BP_CHARSET_UTF16LE));
}

static long recode(const char *from, const char *to, const uint8_t *in, size_t n_in, uint8_t *out,
		   size_t out_size)
{
	iconv_t converter = iconv_open(to, from);
	size_t n_free = out_size;

	test_true((intptr_t)converter != -1);

	const size_t result = iconv(converter, (char **)&in, &n_in, (char **)&out, &n_free);

	iconv_close(converter);
	return result == SIZE_MAX ? -EILSEQ : (long)(out_size - n_free);
}

/* By way of UTF-32, for glibc lets codes beyond Unicode pass from UTF-8 to UTF-8. */
static long convert(enum bp_charset from, enum bp_charset to, const uint8_t *in, size_t size,
		    uint8_t *out)
{
	static const char *const names[] = { NULL,	   "UTF-8",    "ASCII",
					     "ISO-8859-1", "UTF-16BE", "UTF-16LE" };
	uint8_t wide[4 * PLAIN_BYTES];
	const long n = recode(names[from], "UTF-32BE", in, size, wide, sizeof(wide));

	return n < 0 ? n : recode("UTF-32BE", names[to], wide, (size_t)n, out, 2 * PLAIN_BYTES);
}

long plain_encode(const uint8_t *text, size_t size, enum bp_charset charset, uint8_t *bytes)
{
	return convert(BP_CHARSET_UTF8, charset, text, size, bytes);
}

void plain_assert_decoded(const uint8_t *bytes, size_t size, enum bp_charset charset, int r,
			  char *text, size_t text_size)
{
	uint8_t expected[2 * PLAIN_BYTES + 1] = { 0 };

	test_equal(r < 0 ? r : (long)text_size,
		   convert(charset, BP_CHARSET_UTF8, bytes, size, expected));
	if (r == 0)
		test_equal_bytes(text, expected, text_size + 1);
	free(text);
}
