/* The calls that load and store numbers, for every type. */
#include "tests/step/bytes.h"

/* The header gives C programs inline copies. These are the library's own symbols. */
#define EXPORTED(name) extern __typeof__(bp_##name) exported_##name __asm__("bp_" #name)

EXPORTED(bytebuf_readable);
EXPORTED(bytebuf_writable);
BYTEBUF_CASE(bytebuf_readable, (value = exported_bytebuf_readable(&b.buf), 0),
	     value == TEXT_BYTES - BUF_READER);
BYTEBUF_CASE(bytebuf_writable, (value = exported_bytebuf_writable(&b.spare), 0),
	     value == TEXT_BYTES - strlen(SPARE_TEXT));

static const uint8_t *unread_bytes(struct step_bytes *b)
{
	test_ok(bp_composite_get_bytes(b->composite, COMPOSITE_READER, b->copied, 8));
	return (const uint8_t *)b->copied;
}

#define CASES(type, T, size) \
	EXPORTED(bytebuf_get_##type); \
	EXPORTED(bytebuf_set_##type); \
	EXPORTED(bytebuf_read_##type); \
	EXPORTED(bytebuf_write_##type); \
	STEP_BYTES_CASE(bytebuf_get_##type, false, T, \
			exported_bytebuf_get_##type(&b.buf, 1, &value), \
			value == bp_load_##type##_(TEXT_AT(1))); \
	STEP_BYTES_CASE(bytebuf_set_##type, false, T, exported_bytebuf_set_##type(&b.buf, 1, 7), \
			bp_load_##type##_(b.buf.data + 1) == 7); \
	STEP_BYTES_CASE(bytebuf_read_##type, false, T, \
			exported_bytebuf_read_##type(&b.buf, &value), \
			value == bp_load_##type##_(TEXT_AT(BUF_READER)) && \
				b.buf.reader_index == BUF_READER + (size)); \
	STEP_BYTES_CASE(bytebuf_write_##type, false, T, exported_bytebuf_write_##type(&b.buf, 7), \
			bp_load_##type##_(b.buf.data + TEXT_BYTES) == 7 && \
				memcmp(b.buf.data, TEXT, TEXT_BYTES) == 0); \
	STEP_BYTES_CASE(composite_get_##type, true, T, \
			bp_composite_get_##type(b.composite, COMPOSITE_READER, &value), \
			value == bp_load_##type##_(TEXT_AT(COMPOSITE_READER))); \
	STEP_BYTES_CASE(composite_set_##type, true, T, \
			bp_composite_set_##type(b.composite, COMPOSITE_READER, 7), \
			bp_load_##type##_(unread_bytes(&b)) == 7); \
	STEP_BYTES_CASE( \
		composite_read_##type, true, T, bp_composite_read_##type(b.composite, &value), \
		value == bp_load_##type##_(TEXT_AT(COMPOSITE_READER)) && \
			bp_composite_reader_index(b.composite) == COMPOSITE_READER + (size));

BP_BYTEBUF_TYPES_(CASES)
