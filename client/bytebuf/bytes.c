/* Copying ranges of bytes in and out. The other side may overlap the ByteBuf, or lie inside it. */
#include <string.h>

#include "client/bytebuf/capacity.h"
#include "client/bytebuf/memory.h"

/* As memmove(), which does not allow NULL even for no bytes. */
static int copy(void *to, const void *from, size_t size)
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

	return r < 0 ? r : copy(bytes, buf->data + index, size);
}

int bp_bytebuf_set_bytes(struct bp_bytebuf *buf, size_t index, const void *bytes, size_t size)
{
	const int r = bp_bytebuf_check_set_(buf, index, size);

	return r < 0 ? r : copy(buf->data + index, bytes, size);
}

int bp_bytebuf_read_bytes(struct bp_bytebuf *buf, void *bytes, size_t size)
{
	int r = bp_bytebuf_check_read_(buf, size);

	if (r == 0)
		r = copy(bytes, buf->data + buf->reader_index, size);
	if (r == 0)
		buf->reader_index += size;
	return r;
}

static int append(struct bp_bytebuf *buf, const void *bytes, size_t size, const void *site)
{
	if (!buf || (!bytes && size > 0))
		return -EINVAL;

	/* Bytes from this very ByteBuf move with it if it grows. */
	const uintptr_t own_index = (uintptr_t)bytes - (uintptr_t)buf->data;
	const bool own = own_index < buf->capacity;
	int r = bp_bytebuf_ensure_writable_from(buf, size, site);

	if (r == 0)
		r = copy(buf->data + buf->writer_index, own ? buf->data + own_index : bytes, size);
	if (r == 0)
		buf->writer_index += size;
	return r;
}

int bp_bytebuf_write_bytes(struct bp_bytebuf *buf, const void *bytes, size_t size)
{
	return append(buf, bytes, size, BP_CALL_SITE);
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
		r = append(buf, source->data + source->reader_index, size, BP_CALL_SITE);
	if (r == 0)
		source->reader_index += size;
	return r;
}
