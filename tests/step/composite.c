/* The calls on composites, but for those on numbers. */
#include "tests/step/bytes.h"

#define UNREAD "vwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ+/"
#define IS(text) step_composite_is(b.composite, text)

/* The new object is checked once it alone holds the buffer. */
static struct step_bytes *without_original(struct step_bytes *b)
{
	bp_composite_free(b->composite);
	b->composite = NULL;
	return b;
}

#define NEW_IS(text) step_composite_is(without_original(&b)->new_composite, text)
#define NEW_BUF_IS(text) step_bytebuf_is(&without_original(&b)->new_buf, text)

/* Components and views. */
COMPOSITE_CASE(composite_new, bp_composite_new(&b.new_composite), NEW_IS(""));
COMPOSITE_CASE(composite_append_composite, bp_composite_append_composite(b.composite, b.composite),
	       IS(UNREAD UNREAD));
COMPOSITE_CASE(composite_insert, bp_composite_insert(b.composite, 1, &b.spare),
	       bp_bytebuf_release(&b.spare) == 0 &&
		       IS("v" SPARE_TEXT "wxyzABCDEFGHIJKLMNOPQRSTUVWXYZ+/"));
COMPOSITE_CASE(composite_remove, bp_composite_remove(b.composite, 1, 1), IS("v"));
COMPOSITE_CASE(composite_component, bp_composite_component(b.composite, 1, &b.new_buf, NULL),
	       NEW_BUF_IS(&UNREAD[1]));
COMPOSITE_CASE(composite_discard_read_bytes, bp_composite_discard_read_bytes(b.composite),
	       bp_composite_reader_index(b.composite) == 0 && IS(UNREAD));
COMPOSITE_CASE(composite_duplicate, bp_composite_duplicate(b.composite, &b.new_composite),
	       NEW_IS(UNREAD));
COMPOSITE_CASE(composite_slice, bp_composite_slice(b.composite, 30, 4, &b.new_composite),
	       NEW_IS("uvwx"));
COMPOSITE_CASE(composite_read_slice, bp_composite_read_slice(b.composite, 4, &b.new_composite),
	       IS(&UNREAD[4]) && NEW_IS("vwxy"));
COMPOSITE_CASE(composite_copy,
	       bp_composite_copy(b.composite, 0, TEXT_BYTES, b.allocator, &b.new_buf),
	       NEW_BUF_IS(TEXT));
COMPOSITE_CASE(composite_readable_ranges,
	       bp_composite_readable_ranges(b.composite, b.ranges, 2, &b.size),
	       b.size == 2 && memcmp(b.ranges[1].data, &UNREAD[1], TEXT_BYTES / 2) == 0);

/* Sizes and indices. */
COMPOSITE_CASE(composite_count, (value = bp_composite_count(b.composite), 0), value == 2);
COMPOSITE_CASE(composite_size, (value = bp_composite_size(b.composite), 0), value == TEXT_BYTES);
COMPOSITE_CASE(composite_reader_index, (value = bp_composite_reader_index(b.composite), 0),
	       value == COMPOSITE_READER);
COMPOSITE_CASE(composite_readable, (value = bp_composite_readable(b.composite), 0),
	       value == strlen(UNREAD));
COMPOSITE_CASE(composite_set_reader_index, bp_composite_set_reader_index(b.composite, 0), IS(TEXT));
COMPOSITE_CASE(composite_skip, bp_composite_skip(b.composite, 4), IS(&UNREAD[4]));

/* Bytes and strings. */
COMPOSITE_CASE(composite_get_bytes, bp_composite_get_bytes(b.composite, 0, b.copied, TEXT_BYTES),
	       strcmp(b.copied, TEXT) == 0);
COMPOSITE_CASE(composite_set_bytes, bp_composite_set_bytes(b.composite, COMPOSITE_READER, "--", 2),
	       IS("--xyzABCDEFGHIJKLMNOPQRSTUVWXYZ+/"));
COMPOSITE_CASE(composite_read_bytes, bp_composite_read_bytes(b.composite, b.copied, 4),
	       strcmp(b.copied, "vwxy") == 0 && IS(&UNREAD[4]));
COMPOSITE_CASE(composite_get_string,
	       bp_composite_get_string(b.composite, 30, 4, BP_CHARSET_UTF8, &b.text, NULL),
	       strcmp(b.text, "uvwx") == 0);
COMPOSITE_CASE(composite_read_string,
	       bp_composite_read_string(b.composite, 4, BP_CHARSET_ASCII, &b.text, NULL),
	       strcmp(b.text, "vwxy") == 0 && IS(&UNREAD[4]));

/* Searching and comparing. */
static bool has_hash_of_its_copy(struct step_bytes *b)
{
	int32_t hash = 0;

	test_ok(bp_composite_copy(b->composite, COMPOSITE_READER, strlen(UNREAD), b->allocator,
				  &b->new_buf));
	test_ok(bp_bytebuf_hash(&b->new_buf, &hash));
	return step_bytebuf_is(&b->new_buf, UNREAD) && b->number == hash;
}

COMPOSITE_CASE(composite_index_of, bp_composite_index_of(b.composite, 0, TEXT_BYTES, 'A', &b.size),
	       b.size == 36);
COMPOSITE_CASE(composite_find, bp_composite_find(b.composite, 0, TEXT_BYTES, "uvwx", 4, &b.size),
	       b.size == 30);
COMPOSITE_CASE(composite_compare,
	       (b.number = 1, bp_composite_compare(b.composite, b.composite, &b.number)),
	       b.number == 0);
COMPOSITE_CASE(composite_hash, bp_composite_hash(b.composite, &b.number), has_hash_of_its_copy(&b));
