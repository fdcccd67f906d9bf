/* Strings in one ByteBuf. Text is encoded in full first, so it too may lie inside the ByteBuf. */
#include "client/bytebuf/capacity.h"
#include "client/bytebuf/charset.h"
#include "client/bytebuf/memory.h"

static int finish(int r, const struct bp_encoded *encoded, size_t *size)
{
	if (r == 0 && size)
		*size = encoded->size;
	free(encoded->allocated);
	return r;
}

int bp_bytebuf_write_string(struct bp_bytebuf *buf, const char *text, size_t text_size,
			    enum bp_charset charset, size_t *size)
{
	struct bp_encoded encoded = { 0 };
	int r = bp_bytebuf_check_(buf);

	if (r == 0)
		r = bp_charset_encode(text, text_size, charset, &encoded);
	if (r == 0)
		r = bp_bytebuf_append(buf, encoded.bytes, encoded.size, BP_CALL_SITE);
	return finish(r, &encoded, size);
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
	return finish(r, &encoded, size);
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
