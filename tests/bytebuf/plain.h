/* The plain model: what each call should give, worked out the slow way on an array of bytes. */
#pragma once

#include "tests/api/kinds.h"

#define PLAIN_BYTES 256

/* The generator of the running test. */
extern uint64_t plain_seed;

size_t plain_below(size_t limit);
/* Mostly from 0 to `limit`; at times just beyond it, or so large that a sum would wrap. */
size_t plain_argument(size_t limit);
/* From few values, so that searches succeed and comparisons go deep. */
void plain_fill(uint8_t *bytes, size_t size);

bool plain_within(size_t index, size_t size, size_t limit);

/* As bp_bytebuf_find() on `size` bytes; the index, or a negative errno. */
long plain_find(const uint8_t *bytes, size_t size, size_t from, size_t to, const uint8_t *needle,
		size_t needle_size);
int plain_compare(const uint8_t *a, size_t a_size, const uint8_t *b, size_t b_size);
int32_t plain_hash(const uint8_t *bytes, size_t size);

/* Numbers by the name of their type, such as "i24le". Their bits travel in a uint64_t. */
uint64_t plain_load(const char *type, const uint8_t *bytes, size_t size);
void plain_store(const char *type, uint8_t *bytes, size_t size, uint64_t bits);

/* Between a variable of 1, 2, 4 or 8 bytes and its bits. */
uint64_t plain_bits(const void *value, size_t value_size);
void plain_set_bits(void *value, size_t value_size, uint64_t bits);

/* Asserts a search's result `r` and `*index` against plain_find()'s. */
void plain_assert_found(int r, const size_t *index, long expected);

/*
 * Asserts the result of decoding these bytes against iconv(3), and frees `text`. The charset is not
 * BP_CHARSET_UTF16, whose byte order iconv takes from the machine.
 */
void plain_assert_decoded(const uint8_t *bytes, size_t size, enum bp_charset charset, int r,
			  char *text, size_t text_size);
/* Encodes with iconv(3), into 2 * PLAIN_BYTES; the size, or -EILSEQ. */
long plain_encode(const uint8_t *text, size_t size, enum bp_charset charset, uint8_t *bytes);
enum bp_charset plain_charset(void);
