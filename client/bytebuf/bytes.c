/* Copying bytes and strings in and out. The caller's bytes may overlap the ByteBuf's own. */
#include <string.h>

#include "client/bytebuf/capacity.h"
#include "client/bytebuf/charset.h"
#include "client/bytebuf/memory.h"

/* As memmove(), but it accepts NULL when the size is 0. */
static int move(void *to, const void *from, size_t size)
{
	if (size == 0)
		return 0;
	if (!to || !from)
		return -EINVAL;
	memmove(to, from, size);
	return 0;
}

int bp_bytebuf_get_bytes(const struct bp_bytebuf *buf, size_t index, void *bytes, size_t size)
{
	const int r = bp_bytebuf_check_get_(buf, index, size);

	return r < 0 ? r : move(bytes, buf->data + index, size);
}

int bp_bytebuf_set_bytes(struct bp_bytebuf *buf, size_t index, const void *bytes, size_t size)
{
	const int r = bp_bytebuf_check_set_(buf, index, size);

	return r < 0 ? r : move(buf->data + index, bytes, size);
}

int bp_bytebuf_set_zeros(struct bp_bytebuf *buf, size_t index, size_t size)
{
	const int r = bp_bytebuf_check_set_(buf, index, size);

	if (r == 0)
		memset(buf->data + index, 0, size);
	return r;
}

int bp_bytebuf_set_from(struct bp_bytebuf *buf, size_t index, const struct bp_bytebuf *source,
			size_t source_index, size_t size)
{
	const int r = bp_bytebuf_check_get_(source, source_index, size);

	return r < 0 ? r : bp_bytebuf_set_bytes(buf, index, source->data + source_index, size);
}

int bp_bytebuf_read_bytes(struct bp_bytebuf *buf, void *bytes, size_t size)
{
	int r = bp_bytebuf_check_read_(buf, size);

	if (r == 0)
		r = move(bytes, buf->data + buf->reader_index, size);
	if (r == 0)
		buf->reader_index += size;
	return r;
}

int bp_bytebuf_write_bytes(struct bp_bytebuf *buf, const void *bytes, size_t size)
{
	return bp_bytebuf_append(buf, bytes, size, BP_CALL_SITE);
}

int bp_bytebuf_write_zeros(struct bp_bytebuf *buf, size_t size)
{
	const int r = bp_bytebuf_ensure_writable_from(buf, size, BP_CALL_SITE);

	if (r < 0)
		return r;
	memset(buf->data + buf->writer_index, 0, size);
	buf->writer_index += size;
	return 0;
}

int bp_bytebuf_write_from(struct bp_bytebuf *buf, struct bp_bytebuf *source, size_t size)
{
	int r = bp_bytebuf_check_read_(source, size);

	if (r == 0)
		r = bp_bytebuf_append(buf, source->data + source->reader_index, size, BP_CALL_SITE);
	if (r == 0)
		source->reader_index += size;
	return r;
}

static int make_copy(const struct bp_bytebuf *buf, size_t index, size_t size,
		     struct bp_bytebuf *made, const void *site)
{
	int r = made && made != buf ? bp_bytebuf_check_get_(buf, index, size) : -EINVAL;

	if (r < 0)
		return r;

	/*
	 * The copy inherits the maximum capacity, except from a slice. A slice's maximum only keeps
	 * it from growing into the bytes that follow it, and a copy has memory of its own.
	 */
	const size_t max_capacity =
		buf->flags & BP_BYTEBUF_SLICE ? BP_BYTEBUF_UNLIMITED : buf->max_capacity;

	r = bp_memory_new_bytebuf(buf->pool, buf->kind,
				  buf->flags & ~(BP_BYTEBUF_SLICE | BP_BYTEBUF_VIEW), size,
				  max_capacity, made, site);
	return r < 0 ? r : bp_bytebuf_append(made, buf->data + index, size, site);
}

int bp_bytebuf_copy(const struct bp_bytebuf *buf, size_t index, size_t size,
		    struct bp_bytebuf *copy)
{
	return make_copy(buf, index, size, copy, BP_CALL_SITE);
}

int bp_bytebuf_read_copy(struct bp_bytebuf *buf, size_t size, struct bp_bytebuf *copy)
{
	const int r = buf ? make_copy(buf, buf->reader_index, size, copy, BP_CALL_SITE) : -EINVAL;

	if (r == 0)
		buf->reader_index += size;
	return r;
}

static int finish_string(int r, const struct bp_encoded *encoded, size_t *size)
{
	if (r == 0 && size)
		*size = encoded->size;
	free(encoded->allocated);
	return r;
}

/*
 * `text` may point into the ByteBuf itself, because it is encoded in full before any byte is
 * stored.
 */
int bp_bytebuf_write_string(struct bp_bytebuf *buf, const char *text, size_t text_size,
			    enum bp_charset charset, size_t *size)
{
	struct bp_encoded encoded = { 0 };
	int r = bp_bytebuf_check_(buf);

	if (r == 0)
		r = bp_charset_encode(text, text_size, charset, &encoded);
	if (r == 0)
		r = bp_bytebuf_append(buf, encoded.bytes, encoded.size, BP_CALL_SITE);
	return finish_string(r, &encoded, size);
}

int bp_bytebuf_set_string(struct bp_bytebuf *buf, size_t index, const char *text, size_t text_size,
			  enum bp_charset charset, size_t *size)
{
	struct bp_encoded encoded = { 0 };
	int r = bp_bytebuf_check_(buf);

	if (r == 0)
		r = bp_charset_encode(text, text_size, charset, &encoded);
	if (r == 0)
		r = bp_bytebuf_set_bytes(buf, index, encoded.bytes, encoded.size);
	return finish_string(r, &encoded, size);
}

int bp_bytebuf_get_string(const struct bp_bytebuf *buf, size_t index, size_t size,
			  enum bp_charset charset, char **text, size_t *text_size)
{
	const int r = bp_bytebuf_check_get_(buf, index, size);

	return r < 0 ? r : bp_charset_decode(buf->data + index, size, charset, text, text_size);
}

int bp_bytebuf_read_string(struct bp_bytebuf *buf, size_t size, enum bp_charset charset,
			   char **text, size_t *text_size)
{
	if (!buf)
		return -EINVAL;

	const int r = bp_bytebuf_get_string(buf, buf->reader_index, size, charset, text, text_size);

	if (r == 0)
		buf->reader_index += size;
	return r;
}
