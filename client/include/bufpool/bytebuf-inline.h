/*
 * ByteBuf's inline calls. Include <bufpool.h> rather than this file. Names that end in an
 * underscore are not part of the interface.
 *
 * For each TYPE of u8, u16be, u16le, u32be, u32le, u64be and u64le, with T its unsigned integer:
 *
 *   int  bp_bytebuf_get_TYPE(const struct bp_bytebuf *buf, size_t index, T *value);
 *   int  bp_bytebuf_set_TYPE(struct bp_bytebuf *buf, size_t index, T value);
 *   int  bp_bytebuf_read_TYPE(struct bp_bytebuf *buf, T *value);
 *   int  bp_bytebuf_write_TYPE(struct bp_bytebuf *buf, T value);
 *
 * These have the bounds and errors of the calls for bytes, and need no alignment. The next check
 * nothing and never grow: test bp_bytebuf_readable() or call bp_bytebuf_ensure_writable() first.
 *
 *   T    bp_bytebuf_get_TYPE_unchecked(const struct bp_bytebuf *buf, size_t index);
 *   void bp_bytebuf_set_TYPE_unchecked(struct bp_bytebuf *buf, size_t index, T value);
 *   T    bp_bytebuf_read_TYPE_unchecked(struct bp_bytebuf *buf);
 *   void bp_bytebuf_write_TYPE_unchecked(struct bp_bytebuf *buf, T value);
 */
#ifndef BUFPOOL_BYTEBUF_INLINE_H
#define BUFPOOL_BYTEBUF_INLINE_H

#include <errno.h>

#include <bufpool/bytebuf.h>

static inline size_t bp_bytebuf_readable(const struct bp_bytebuf *buf)
{
	return buf->writer_index - buf->reader_index;
}

/* Without growing. */
static inline size_t bp_bytebuf_writable(const struct bp_bytebuf *buf)
{
	return buf->capacity - buf->writer_index;
}

static inline int bp_bytebuf_check_(const struct bp_bytebuf *buf)
{
	if (!buf)
		return -EINVAL;
	return buf->data ? 0 : -ESTALE;
}

static inline int bp_bytebuf_check_get_(const struct bp_bytebuf *buf, size_t index, size_t size)
{
	const int r = bp_bytebuf_check_(buf);

	if (r < 0)
		return r;
	return index <= buf->writer_index && size <= buf->writer_index - index ? 0 : -ENODATA;
}

static inline int bp_bytebuf_check_set_(const struct bp_bytebuf *buf, size_t index, size_t size)
{
	const int r = bp_bytebuf_check_(buf);

	if (r < 0)
		return r;
	return index <= buf->capacity && size <= buf->capacity - index ? 0 : -ERANGE;
}

static inline int bp_bytebuf_check_read_(const struct bp_bytebuf *buf, size_t size)
{
	return buf ? bp_bytebuf_check_get_(buf, buf->reader_index, size) : -EINVAL;
}

#define BP_BYTEBUF_KEEP_(bits, value) (value)
#define BP_BYTEBUF_SWAP_(bits, value) __builtin_bswap##bits(value)

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BP_BYTEBUF_BE_ BP_BYTEBUF_SWAP_
#define BP_BYTEBUF_LE_ BP_BYTEBUF_KEEP_
#else
#define BP_BYTEBUF_BE_ BP_BYTEBUF_KEEP_
#define BP_BYTEBUF_LE_ BP_BYTEBUF_SWAP_
#endif

#define BP_BYTEBUF_UNCHECKED_(type, bits, order) \
	static inline uint##bits##_t bp_bytebuf_get_##type##_unchecked( \
		const struct bp_bytebuf *buf, size_t index) \
	{ \
		uint##bits##_t stored; \
\
		__builtin_memcpy(&stored, buf->data + index, sizeof(stored)); \
		return order(bits, stored); \
	} \
	static inline void bp_bytebuf_set_##type##_unchecked(struct bp_bytebuf *buf, size_t index, \
							     uint##bits##_t value) \
	{ \
		const uint##bits##_t stored = order(bits, value); \
\
		__builtin_memcpy(buf->data + index, &stored, sizeof(stored)); \
	} \
	static inline uint##bits##_t bp_bytebuf_read_##type##_unchecked(struct bp_bytebuf *buf) \
	{ \
		const size_t index = buf->reader_index; \
\
		buf->reader_index = index + sizeof(uint##bits##_t); \
		return bp_bytebuf_get_##type##_unchecked(buf, index); \
	} \
	static inline void bp_bytebuf_write_##type##_unchecked(struct bp_bytebuf *buf, \
							       uint##bits##_t value) \
	{ \
		const size_t index = buf->writer_index; \
\
		bp_bytebuf_set_##type##_unchecked(buf, index, value); \
		buf->writer_index = index + sizeof(value); \
	}

#define BP_BYTEBUF_CHECKED_(type, bits) \
	static inline int bp_bytebuf_get_##type(const struct bp_bytebuf *buf, size_t index, \
						uint##bits##_t *value) \
	{ \
		const int r = value ? bp_bytebuf_check_get_(buf, index, sizeof(*value)) : -EINVAL; \
\
		if (r == 0) \
			*value = bp_bytebuf_get_##type##_unchecked(buf, index); \
		return r; \
	} \
	static inline int bp_bytebuf_set_##type(struct bp_bytebuf *buf, size_t index, \
						uint##bits##_t value) \
	{ \
		const int r = bp_bytebuf_check_set_(buf, index, sizeof(value)); \
\
		if (r == 0) \
			bp_bytebuf_set_##type##_unchecked(buf, index, value); \
		return r; \
	} \
	static inline int bp_bytebuf_read_##type(struct bp_bytebuf *buf, uint##bits##_t *value) \
	{ \
		const int r = value ? bp_bytebuf_check_read_(buf, sizeof(*value)) : -EINVAL; \
\
		if (r == 0) \
			*value = bp_bytebuf_read_##type##_unchecked(buf); \
		return r; \
	} \
	static inline int bp_bytebuf_write_##type(struct bp_bytebuf *buf, uint##bits##_t value) \
	{ \
		int r = bp_bytebuf_check_(buf); \
\
		if (r == 0 && bp_bytebuf_writable(buf) < sizeof(value)) \
			r = bp_bytebuf_ensure_writable(buf, sizeof(value)); \
		if (r == 0) \
			bp_bytebuf_write_##type##_unchecked(buf, value); \
		return r; \
	}

#define BP_BYTEBUF_ACCESSORS_(type, bits, order) \
	BP_BYTEBUF_UNCHECKED_(type, bits, order) \
	BP_BYTEBUF_CHECKED_(type, bits)

BP_BYTEBUF_ACCESSORS_(u8, 8, BP_BYTEBUF_KEEP_)
BP_BYTEBUF_ACCESSORS_(u16be, 16, BP_BYTEBUF_BE_)
BP_BYTEBUF_ACCESSORS_(u16le, 16, BP_BYTEBUF_LE_)
BP_BYTEBUF_ACCESSORS_(u32be, 32, BP_BYTEBUF_BE_)
BP_BYTEBUF_ACCESSORS_(u32le, 32, BP_BYTEBUF_LE_)
BP_BYTEBUF_ACCESSORS_(u64be, 64, BP_BYTEBUF_BE_)
BP_BYTEBUF_ACCESSORS_(u64le, 64, BP_BYTEBUF_LE_)

#undef BP_BYTEBUF_ACCESSORS_
#undef BP_BYTEBUF_CHECKED_
#undef BP_BYTEBUF_UNCHECKED_
#undef BP_BYTEBUF_LE_
#undef BP_BYTEBUF_BE_
#undef BP_BYTEBUF_SWAP_
#undef BP_BYTEBUF_KEEP_

#endif
