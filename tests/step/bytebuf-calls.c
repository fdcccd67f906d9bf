/* The calls on allocators and ByteBufs whose result one line can check. */
#include "tests/step/bytes.h"

#define UNREAD "89abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ+/"
#define BUF_IS(text) step_bytebuf_is(&b.buf, text)
#define SPARE_IS(text) step_bytebuf_is(&b.spare, text)
#define NEW_IS(text) step_bytebuf_is(&b.new_buf, text)

static bool allocates(struct step_bytes *b)
{
	return bp_bytebuf_alloc(b->new_allocator, 1, 1, 0, &b->new_buf) == 0;
}

BYTEBUF_CASE(allocator_open,
	     bp_allocator_open(b.pool, BP_ALLOCATOR_UNPOOLED_DIRECT, NULL, 0, &b.new_allocator),
	     allocates(&b));
BYTEBUF_CASE(allocator_open_default, bp_allocator_open_default(b.pool, NULL, 0, &b.new_allocator),
	     allocates(&b));
BYTEBUF_CASE(allocator_get_kind, bp_allocator_get_kind(b.allocator, &b.kind),
	     b.kind == BP_ALLOCATOR_POOLED_DIRECT);
BYTEBUF_CASE(allocator_get_stats, bp_allocator_get_stats(b.allocator, &b.stats, sizeof(b.stats)),
	     b.stats.live_buffers >= 2);
BYTEBUF_CASE(allocator_close, (bp_allocator_close(b.allocator), b.allocator = NULL, 0),
	     SPARE_IS(SPARE_TEXT));

/* Memory and views. */
BYTEBUF_CASE(bytebuf_alloc_io, bp_bytebuf_alloc_io(b.allocator, 1, 1, 0, &b.new_buf),
	     NEW_IS("") && (uintptr_t)b.new_buf.data % 4096 == 0);
BYTEBUF_CASE(bytebuf_retain, bp_bytebuf_retain(&b.buf),
	     bp_bytebuf_release(&b.buf) == 0 && BUF_IS(UNREAD));
BYTEBUF_CASE(bytebuf_ref_count, (value = bp_bytebuf_ref_count(&b.buf), 0), value == 1);
BYTEBUF_CASE(bytebuf_read_slice, bp_bytebuf_read_slice(&b.buf, 4, &b.new_buf),
	     bp_bytebuf_release(&b.buf) == 0 && NEW_IS("89ab"));
BYTEBUF_CASE(bytebuf_read_copy, bp_bytebuf_read_copy(&b.buf, 4, &b.new_buf),
	     NEW_IS("89ab") && BUF_IS(&UNREAD[4]));
BYTEBUF_CASE(bytebuf_set_capacity, bp_bytebuf_set_capacity(&b.buf, 4000),
	     b.buf.capacity == 4000 && BUF_IS(UNREAD));
BYTEBUF_CASE(bytebuf_readable_range, bp_bytebuf_readable_range(&b.buf, b.ranges),
	     b.ranges[0].data == b.buf.data + BUF_READER && b.ranges[0].size == strlen(UNREAD));
BYTEBUF_CASE(bytebuf_writable_range, bp_bytebuf_writable_range(&b.spare, b.ranges),
	     b.ranges[0].data == b.spare.data + 4 && b.ranges[0].size == TEXT_BYTES - 4);

/* Indices and marks. */
BYTEBUF_CASE(bytebuf_set_reader_index, bp_bytebuf_set_reader_index(&b.buf, 0), BUF_IS(TEXT));
BYTEBUF_CASE(bytebuf_set_writer_index, bp_bytebuf_set_writer_index(&b.buf, 10), BUF_IS("89"));
BYTEBUF_CASE(bytebuf_skip, bp_bytebuf_skip(&b.buf, 4), BUF_IS(&UNREAD[4]));
BYTEBUF_CASE(bytebuf_commit, bp_bytebuf_commit(&b.spare, 2), b.spare.writer_index == 6);
BYTEBUF_CASE(bytebuf_clear, bp_bytebuf_clear(&b.buf),
	     bp_bytebuf_commit(&b.buf, TEXT_BYTES) == 0 && BUF_IS(TEXT));
BYTEBUF_CASE(bytebuf_mark_reader, bp_bytebuf_mark_reader(&b.buf),
	     bp_bytebuf_reset_reader(&b.buf) == 0 && BUF_IS(UNREAD));
BYTEBUF_CASE(bytebuf_reset_reader, bp_bytebuf_reset_reader(&b.buf), BUF_IS(TEXT));
BYTEBUF_CASE(bytebuf_mark_writer, bp_bytebuf_mark_writer(&b.spare),
	     bp_bytebuf_reset_writer(&b.spare) == 0 && SPARE_IS(SPARE_TEXT));
BYTEBUF_CASE(bytebuf_reset_writer, bp_bytebuf_reset_writer(&b.spare), SPARE_IS(""));

/* Bytes and strings. */
static bool ends_in_zeros(struct bp_bytebuf *buf, size_t index)
{
	return buf->writer_index == index + 2 && bp_bytebuf_get_u16le_unchecked(buf, index) == 0 &&
	       memcmp(buf->data, TEXT, index) == 0;
}

BYTEBUF_CASE(bytebuf_get_bytes, bp_bytebuf_get_bytes(&b.buf, 0, b.copied, TEXT_BYTES),
	     strcmp(b.copied, TEXT) == 0);
BYTEBUF_CASE(bytebuf_read_bytes, bp_bytebuf_read_bytes(&b.buf, b.copied, 4),
	     strcmp(b.copied, "89ab") == 0 && BUF_IS(&UNREAD[4]));
BYTEBUF_CASE(bytebuf_set_bytes, bp_bytebuf_set_bytes(&b.buf, 7, "--", 2),
	     memcmp(b.buf.data, "0123456--9", 10) == 0);
BYTEBUF_CASE(bytebuf_set_zeros, bp_bytebuf_set_zeros(&b.buf, TEXT_BYTES - 2, 2),
	     ends_in_zeros(&b.buf, TEXT_BYTES - 2));
BYTEBUF_CASE(bytebuf_set_from, bp_bytebuf_set_from(&b.spare, 1, &b.buf, 0, 2), SPARE_IS("801b"));
BYTEBUF_CASE(bytebuf_write_bytes, bp_bytebuf_write_bytes(&b.buf, "--", 2), BUF_IS(UNREAD "--"));
BYTEBUF_CASE(bytebuf_write_zeros, bp_bytebuf_write_zeros(&b.buf, 2),
	     ends_in_zeros(&b.buf, TEXT_BYTES));
BYTEBUF_CASE(bytebuf_write_from, bp_bytebuf_write_from(&b.buf, &b.spare, 4),
	     BUF_IS(UNREAD SPARE_TEXT) && SPARE_IS(""));
BYTEBUF_CASE(bytebuf_write_string, bp_bytebuf_write_string(&b.buf, "é", 2, BP_CHARSET_LATIN1, NULL),
	     BUF_IS(UNREAD "\xe9"));
BYTEBUF_CASE(bytebuf_set_string, bp_bytebuf_set_string(&b.buf, 1, "é", 2, BP_CHARSET_LATIN1, NULL),
	     b.buf.data[1] == 0xe9 && BUF_IS(UNREAD));
BYTEBUF_CASE(bytebuf_read_string,
	     bp_bytebuf_read_string(&b.buf, 4, BP_CHARSET_ASCII, &b.text, NULL),
	     strcmp(b.text, "89ab") == 0 && BUF_IS(&UNREAD[4]));
BYTEBUF_CASE(bytebuf_get_string,
	     bp_bytebuf_get_string(&b.buf, 0, 4, BP_CHARSET_UTF8, &b.text, NULL),
	     strcmp(b.text, "0123") == 0);

/* Searching and comparing. */
static int is_letter(void *context, uint8_t byte)
{
	(void)context;
	return byte >= 'a';
}

static int32_t hash_of(const struct bp_bytebuf *buf)
{
	int32_t hash = 0;

	test_ok(bp_bytebuf_hash(buf, &hash));
	return hash;
}

BYTEBUF_CASE(bytebuf_index_of, bp_bytebuf_index_of(&b.buf, 0, TEXT_BYTES, 'A', &b.size),
	     b.size == 36);
BYTEBUF_CASE(bytebuf_find, bp_bytebuf_find(&b.buf, 0, TEXT_BYTES, "ABC", 3, &b.size), b.size == 36);
BYTEBUF_CASE(bytebuf_for_each_byte,
	     bp_bytebuf_for_each_byte(&b.buf, 0, TEXT_BYTES, is_letter, NULL, &b.size),
	     b.size == 10);
BYTEBUF_CASE(bytebuf_bytes_before, bp_bytebuf_bytes_before(&b.buf, 'a', &b.size), b.size == 2);
BYTEBUF_CASE(bytebuf_compare, bp_bytebuf_compare(&b.buf, &b.spare, &b.number), b.number == 1);
BYTEBUF_CASE(bytebuf_equal, bp_bytebuf_equal(&b.buf, &b.buf, &b.number), b.number == 1);
BYTEBUF_CASE(bytebuf_hash, bp_bytebuf_hash(&b.buf, &b.number),
	     BUF_IS(UNREAD) && b.number == hash_of(&b.buf));
