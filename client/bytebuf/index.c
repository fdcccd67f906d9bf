/*
 * A ByteBuf's reader and writer indices. Each has a mark: a saved position to which it can be
 * reset. These invariants always hold:
 *   - reader index <= writer index <= capacity, and the writer's mark <= capacity
 *   - each byte below the writer index, or below the writer's mark, has been written, received
 *     or passed to bp_bytebuf_commit()
 */
#include <bufpool/bytebuf-inline.h>

static int move_reader(struct bp_bytebuf *buf, size_t index)
{
	if (index > buf->writer_index)
		return -ERANGE;
	buf->reader_index = index;
	return 0;
}

static int move_writer(struct bp_bytebuf *buf, size_t index)
{
	if (index < buf->reader_index)
		return -ERANGE;
	buf->writer_index = index;
	return 0;
}

int bp_bytebuf_set_reader_index(struct bp_bytebuf *buf, size_t index)
{
	const int r = bp_bytebuf_check_(buf);

	return r < 0 ? r : move_reader(buf, index);
}

int bp_bytebuf_set_writer_index(struct bp_bytebuf *buf, size_t index)
{
	const int r = bp_bytebuf_check_(buf);

	if (r < 0)
		return r;
	return index > buf->writer_index ? -ERANGE : move_writer(buf, index);
}

int bp_bytebuf_skip(struct bp_bytebuf *buf, size_t size)
{
	const int r = bp_bytebuf_check_read_(buf, size);

	if (r == 0)
		buf->reader_index += size;
	return r;
}

int bp_bytebuf_commit(struct bp_bytebuf *buf, size_t size)
{
	const int r = buf ? bp_bytebuf_check_set_(buf, buf->writer_index, size) : -EINVAL;

	if (r == 0)
		buf->writer_index += size;
	return r;
}

int bp_bytebuf_clear(struct bp_bytebuf *buf)
{
	const int r = bp_bytebuf_check_(buf);

	if (r == 0)
		buf->reader_index = buf->writer_index = buf->reader_mark = buf->writer_mark = 0;
	return r;
}

int bp_bytebuf_mark_reader(struct bp_bytebuf *buf)
{
	const int r = bp_bytebuf_check_(buf);

	if (r == 0)
		buf->reader_mark = buf->reader_index;
	return r;
}

int bp_bytebuf_reset_reader(struct bp_bytebuf *buf)
{
	const int r = bp_bytebuf_check_(buf);

	return r < 0 ? r : move_reader(buf, buf->reader_mark);
}

int bp_bytebuf_mark_writer(struct bp_bytebuf *buf)
{
	const int r = bp_bytebuf_check_(buf);

	if (r == 0)
		buf->writer_mark = buf->writer_index;
	return r;
}

int bp_bytebuf_reset_writer(struct bp_bytebuf *buf)
{
	const int r = bp_bytebuf_check_(buf);

	return r < 0 ? r : move_writer(buf, buf->writer_mark);
}
