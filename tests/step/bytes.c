#include "tests/step/bytes.h"

void step_bytes_share(struct step_trial *trial)
{
	struct bp_buf buf;

	test_ok(bp_alloc(trial->rival, TEXT_BYTES, &buf));
	memcpy(buf.data, TEXT, TEXT_BYTES);
	trial->handles[0] = buf.handle;
}

void step_bytes_let_go(struct step_trial *trial)
{
	test_ok(bp_release(trial->rival, trial->handles[0]));
}

static void make_composite(struct step_bytes *b)
{
	test_ok(bp_composite_new(&b->composite));
	for (size_t index = 0; index < TEXT_BYTES; index += TEXT_BYTES / 2) {
		struct bp_bytebuf half;

		test_ok(bp_bytebuf_slice(&b->buf, index, TEXT_BYTES / 2, &half));
		test_ok(bp_composite_append(b->composite, &half));
		test_ok(bp_bytebuf_release(&half));
	}
	test_ok(bp_composite_skip(b->composite, COMPOSITE_READER));
	test_ok(bp_bytebuf_release(&b->buf));
}

void step_bytes_open(struct step_trial *trial, struct step_bytes *b, bool as_composite)
{
	struct bp_buf range;

	*b = (struct step_bytes){ .pool = trial->own };
	test_ok(bp_allocator_open(b->pool, BP_ALLOCATOR_POOLED_DIRECT, NULL, 0, &b->allocator));
	test_ok(bp_bytebuf_alloc(b->allocator, TEXT_BYTES, BP_BYTEBUF_UNLIMITED, BP_BYTEBUF_ZEROED,
				 &b->spare));
	test_ok(bp_bytebuf_write_bytes(&b->spare, SPARE_TEXT, strlen(SPARE_TEXT)));

	test_ok(bp_retain(b->pool, trial->handles[0], &range));
	test_ok(bp_bytebuf_wrap(b->pool, &range, &b->buf));
	test_ok(bp_bytebuf_skip(&b->buf, BUF_READER));
	if (as_composite)
		make_composite(b);
}

static void release(struct bp_bytebuf *buf)
{
	while (bp_bytebuf_ref_count(buf) > 0)
		test_ok(bp_bytebuf_release(buf));
}

void step_bytes_close(struct step_bytes *b)
{
	release(&b->buf);
	release(&b->spare);
	release(&b->new_buf);
	bp_composite_free(b->composite);
	bp_composite_free(b->new_composite);
	bp_allocator_close(b->allocator);
	bp_allocator_close(b->new_allocator);
	free(b->text);
}

bool step_bytebuf_is(const struct bp_bytebuf *buf, const char *text)
{
	return buf->data && bp_bytebuf_readable(buf) == strlen(text) &&
	       memcmp(buf->data + buf->reader_index, text, strlen(text)) == 0;
}

bool step_composite_is(const bp_composite *composite, const char *text)
{
	char bytes[2 * TEXT_BYTES];
	const size_t size = bp_composite_readable(composite);

	test_true(size <= sizeof(bytes));
	test_ok(bp_composite_get_bytes(composite, bp_composite_reader_index(composite), bytes,
				       size));
	return size == strlen(text) && memcmp(bytes, text, size) == 0;
}
