/* Searching, comparing and hashing one ByteBuf. */
#include <string.h>

#include <bufpool/bytebuf-content.h>

#include "client/bytebuf/hash.h"
#include "util/util.h"

static int check_search(const struct bp_bytebuf *buf, size_t from, size_t to, const size_t *index)
{
	return index ? bp_bytebuf_check_get_(buf, 0, BP_MAX(from, to)) : -EINVAL;
}

static int report(const struct bp_bytebuf *buf, const uint8_t *match, size_t *index)
{
	if (!match)
		return -ENOENT;
	*index = (size_t)(match - buf->data);
	return 0;
}

int bp_bytebuf_index_of(const struct bp_bytebuf *buf, size_t from, size_t to, uint8_t byte,
			size_t *index)
{
	const int r = check_search(buf, from, to, index);

	if (r < 0)
		return r;
	if (from <= to)
		return report(buf, memchr(buf->data + from, byte, to - from), index);
	return report(buf, memrchr(buf->data + to, byte, from - to), index);
}

/* As memmem(), but the last match. */
static const uint8_t *find_last(const uint8_t *bytes, size_t size, const uint8_t *needle,
				size_t needle_size)
{
	if (needle_size == 0)
		return bytes + size;
	if (needle_size > size)
		return NULL;

	const uint8_t *match = bytes + size - needle_size + 1;

	do
		match = memrchr(bytes, needle[0], (size_t)(match - bytes));
	while (match && memcmp(match, needle, needle_size) != 0);
	return match;
}

int bp_bytebuf_find(const struct bp_bytebuf *buf, size_t from, size_t to, const void *needle,
		    size_t needle_size, size_t *index)
{
	const int r = needle || needle_size == 0 ? check_search(buf, from, to, index) : -EINVAL;

	if (r < 0)
		return r;
	if (from > to)
		return report(buf, find_last(buf->data + to, from - to, needle, needle_size),
			      index);
	return report(buf, memmem(buf->data + from, to - from, needle ? needle : "", needle_size),
		      index);
}

int bp_bytebuf_for_each_byte(const struct bp_bytebuf *buf, size_t from, size_t to,
			     bp_byte_fn *visit, void *context, size_t *index)
{
	const int r = visit ? check_search(buf, from, to, index) : -EINVAL;

	if (r < 0)
		return r;
	while (from != to) {
		const size_t at = from < to ? from++ : --from;

		if (visit(context, buf->data[at]))
			return report(buf, buf->data + at, index);
	}
	return -ENOENT;
}

int bp_bytebuf_bytes_before(const struct bp_bytebuf *buf, uint8_t byte, size_t *size)
{
	if (!buf)
		return -EINVAL;

	const int r = bp_bytebuf_index_of(buf, buf->reader_index, buf->writer_index, byte, size);

	if (r == 0)
		*size -= buf->reader_index;
	return r;
}

static int check_pair(const struct bp_bytebuf *a, const struct bp_bytebuf *b, const int *result)
{
	const int r = result ? bp_bytebuf_check_(a) : -EINVAL;

	return r < 0 ? r : bp_bytebuf_check_(b);
}

static int order_of(const struct bp_bytebuf *a, const struct bp_bytebuf *b)
{
	const size_t a_size = bp_bytebuf_readable(a), b_size = bp_bytebuf_readable(b);
	const int difference = memcmp(a->data + a->reader_index, b->data + b->reader_index,
				      BP_MIN(a_size, b_size));

	if (difference != 0)
		return difference < 0 ? -1 : 1;
	return (a_size > b_size) - (a_size < b_size);
}

int bp_bytebuf_compare(const struct bp_bytebuf *a, const struct bp_bytebuf *b, int *order)
{
	const int r = check_pair(a, b, order);

	if (r == 0)
		*order = order_of(a, b);
	return r;
}

int bp_bytebuf_equal(const struct bp_bytebuf *a, const struct bp_bytebuf *b, int *equal)
{
	const int r = check_pair(a, b, equal);

	if (r == 0)
		*equal = bp_bytebuf_readable(a) == bp_bytebuf_readable(b) && order_of(a, b) == 0;
	return r;
}

int bp_bytebuf_hash(const struct bp_bytebuf *buf, int32_t *hash)
{
	const int r = hash ? bp_bytebuf_check_(buf) : -EINVAL;
	struct bp_hash state = BP_HASH_START;

	if (r < 0)
		return r;
	bp_hash_add(&state, buf->data + buf->reader_index, bp_bytebuf_readable(buf));
	*hash = bp_hash_finish(&state);
	return 0;
}
