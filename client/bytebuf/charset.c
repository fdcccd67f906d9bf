#include "client/bytebuf/charset.h"

#include <string.h>

#include <bufpool/bytebuf-inline.h>

#include "util/util.h"

enum {
	BYTE_ORDER_MARK = 0xfeff,
	HIGH_SURROGATES = 0xd800,
	LOW_SURROGATES = 0xdc00,
	SURROGATE_BITS = 10,
	SURROGATE_MASK = 0x3ff,
	FIRST_PAIRED = 0x10000, /* from here on, UTF-16 takes a high and a low surrogate */
	LAST_CODE = 0x10ffff,
	CHARACTER_BYTES_MAX = 4,
	GROWTH_MAX = 2, /* no conversion here more than doubles the size */
};

/* For each length of a UTF-8 sequence, the smallest code point that needs that length. */
static const uint32_t utf8_firsts[] = { 0, 0, 0x80, 0x800, FIRST_PAIRED };

/*
 * Each take function decodes one character into `*code`, and each put function encodes one. They
 * return its length in bytes, or 0 if it is malformed or cut short, or if the charset lacks it. A
 * take function reads each byte only once, because another process may be writing the buffer.
 */
static size_t take_utf8(const uint8_t *bytes, size_t size, uint32_t *code)
{
	const uint8_t lead = bytes[0];
	const size_t n_ones = (size_t)__builtin_clz(~((uint32_t)lead << 24));

	*code = lead & (0x7fU >> n_ones);
	if (n_ones == 0)
		return 1;
	if (n_ones == 1 || n_ones > BP_MIN(size, CHARACTER_BYTES_MAX))
		return 0;
	for (size_t i = 1; i < n_ones; i++) {
		const uint32_t bits = bytes[i] ^ 0x80U;

		if (bits > 0x3f)
			return 0;
		*code = *code << 6 | bits;
	}

	const bool surrogate = *code >= HIGH_SURROGATES && *code <= LOW_SURROGATES + SURROGATE_MASK;

	return *code >= utf8_firsts[n_ones] && *code <= LAST_CODE && !surrogate ? n_ones : 0;
}

static size_t put_utf8(uint8_t *bytes, uint32_t code)
{
	size_t length = CHARACTER_BYTES_MAX;

	while (code < utf8_firsts[length])
		length--;
	for (size_t i = length - 1; i > 0; i--, code >>= 6)
		bytes[i] = 0x80 | (code & 0x3f);
	bytes[0] = (uint8_t)(length == 1 ? code : 0xff00U >> length | code);
	return length;
}

static size_t take_utf16(const uint8_t *bytes, size_t size, bool little, uint32_t *code)
{
	uint16_t (*const load)(const uint8_t *) = little ? bp_load_u16le_ : bp_load_u16be_;

	if (size < 2)
		return 0;
	*code = load(bytes);
	if (*code < HIGH_SURROGATES || *code > LOW_SURROGATES + SURROGATE_MASK)
		return 2;

	const uint32_t low = size < 4 ? 0 : load(bytes + 2);

	if (*code >= LOW_SURROGATES || low >> SURROGATE_BITS != LOW_SURROGATES >> SURROGATE_BITS)
		return 0;
	*code = FIRST_PAIRED +
		((*code & SURROGATE_MASK) << SURROGATE_BITS | (low & SURROGATE_MASK));
	return 4;
}

static size_t put_utf16(uint8_t *bytes, bool little, uint32_t code)
{
	void (*const store)(uint8_t *, uint16_t) = little ? bp_store_u16le_ : bp_store_u16be_;

	if (code < FIRST_PAIRED) {
		store(bytes, (uint16_t)code);
		return 2;
	}
	store(bytes, (uint16_t)(HIGH_SURROGATES + ((code - FIRST_PAIRED) >> SURROGATE_BITS)));
	store(bytes + 2, LOW_SURROGATES + (code & SURROGATE_MASK));
	return 4;
}

static bool is_utf16(enum bp_charset charset)
{
	return charset >= BP_CHARSET_UTF16BE;
}

static bool fits_byte(enum bp_charset charset, uint32_t code)
{
	return code <= (charset == BP_CHARSET_ASCII ? 0x7fU : 0xffU);
}

static size_t take(enum bp_charset charset, const uint8_t *bytes, size_t size, uint32_t *code)
{
	if (charset == BP_CHARSET_UTF8)
		return take_utf8(bytes, size, code);
	if (is_utf16(charset))
		return take_utf16(bytes, size, charset == BP_CHARSET_UTF16LE, code);
	*code = bytes[0];
	return fits_byte(charset, *code);
}

static size_t put(enum bp_charset charset, uint8_t *bytes, uint32_t code)
{
	if (charset == BP_CHARSET_UTF8)
		return put_utf8(bytes, code);
	if (is_utf16(charset))
		return put_utf16(bytes, charset == BP_CHARSET_UTF16LE, code);
	bytes[0] = (uint8_t)code;
	return fits_byte(charset, code);
}

/*
 * Converts `in` from one charset to another, into memory from malloc(). The result ends with a zero
 * byte that `*result_size` does not count. If `to` is BP_CHARSET_UTF16, it starts with a byte-order
 * mark.
 */
static int convert(enum bp_charset from, const uint8_t *in, size_t in_size, enum bp_charset to,
		   void **result, size_t *result_size)
{
	if (in_size > PTRDIFF_MAX / (2 * GROWTH_MAX))
		return -ENOMEM;

	const size_t growth = from == to || from == BP_CHARSET_ASCII ? 1 : GROWTH_MAX;
	uint8_t *out = malloc(growth * in_size + CHARACTER_BYTES_MAX);

	if (!out)
		return -ENOMEM;

	size_t out_size = to == BP_CHARSET_UTF16 ? put(to, out, BYTE_ORDER_MARK) : 0;

	for (size_t at = 0; at < in_size;) {
		uint32_t code;
		const size_t n_taken = take(from, in + at, in_size - at, &code);
		const size_t n_put = n_taken ? put(to, out + out_size, code) : 0;

		if (n_put == 0) {
			free(out);
			return -EILSEQ;
		}
		at += n_taken;
		out_size += n_put;
	}
	out[out_size] = '\0';
	*result = out;
	*result_size = out_size;
	return 0;
}

static bool is_known(enum bp_charset charset)
{
	return charset >= BP_CHARSET_UTF8 && charset <= BP_CHARSET_UTF16;
}

/*
 * Whether `text` is the same bytes in `charset`, and so needs no conversion. That is true of valid
 * UTF-8 stored as UTF-8, and of ASCII stored in any charset but UTF-16.
 */
static bool is_stored_unchanged(const uint8_t *text, size_t size, enum bp_charset charset)
{
	if (is_utf16(charset))
		return size == 0;
	for (size_t at = 0, length = 0; at < size; at += length) {
		uint32_t code;

		length = text[at] < 0x80 ? 1 : take_utf8(text + at, size - at, &code);
		if (length == 0 || (length > 1 && charset != BP_CHARSET_UTF8))
			return false;
	}
	return true;
}

int bp_charset_encode(const char *text, size_t text_size, enum bp_charset charset,
		      struct bp_encoded *encoded)
{
	if (!is_known(charset) || (!text && text_size > 0) || text_size > PTRDIFF_MAX)
		return -EINVAL;
	*encoded = (struct bp_encoded){ .bytes = text, .size = text_size };
	if (is_stored_unchanged((const uint8_t *)text, text_size, charset))
		return 0;

	const int r = convert(BP_CHARSET_UTF8, (const uint8_t *)text, text_size, charset,
			      &encoded->allocated, &encoded->size);

	encoded->bytes = encoded->allocated;
	return r;
}

int bp_charset_decode(const uint8_t *bytes, size_t size, enum bp_charset charset, char **text,
		      size_t *text_size)
{
	if (!is_known(charset) || !text)
		return -EINVAL;

	size_t mark_size = 0;

	if (charset == BP_CHARSET_UTF16) {
		const bool big = size >= 2 && bp_load_u16be_(bytes) == BYTE_ORDER_MARK;
		const bool little = size >= 2 && bp_load_u16le_(bytes) == BYTE_ORDER_MARK;

		charset = little ? BP_CHARSET_UTF16LE : BP_CHARSET_UTF16BE;
		mark_size = big || little ? 2 : 0;
	}

	void *decoded;
	size_t length;
	const int r = convert(charset, bytes + mark_size, size - mark_size, BP_CHARSET_UTF8,
			      &decoded, &length);

	if (r < 0)
		return r;
	*text = decoded;
	if (text_size)
		*text_size = length;
	return 0;
}
