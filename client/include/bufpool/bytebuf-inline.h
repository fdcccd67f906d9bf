/*
 * ByteBuf's inline calls. Include <bufpool.h> rather than this file. Names that end in an
 * underscore are not part of the interface.
 *
 * TYPE is u8, or one of these with be or le after it, for big-endian or little-endian:
 *
 *   TYPE  u16       u24       i24      u32       u64       f32    f64
 *   T     uint16_t  uint32_t  int32_t  uint32_t  uint64_t  float  double
 *
 * The 24-bit types store a value's low 24 bits, and i24 extends the sign when it loads them.
 *
 *   int  bp_bytebuf_get_TYPE(const struct bp_bytebuf *buf, size_t index, T *value);
 *   int  bp_bytebuf_set_TYPE(struct bp_bytebuf *buf, size_t index, T value);
 *   int  bp_bytebuf_read_TYPE(struct bp_bytebuf *buf, T *value);
 *   int  bp_bytebuf_write_TYPE(struct bp_bytebuf *buf, T value);
 *
 * These have the bounds and errors of the calls for bytes, and need no alignment. The library also
 * exports them, and bp_bytebuf_readable() and _writable(), for other languages. The following calls
 * check nothing and never grow the ByteBuf: test bp_bytebuf_readable() or call
 * bp_bytebuf_ensure_writable() first.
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

/* The library's exported.c overrides this, to compile exported copies of the inline calls. */
#ifndef BP_BYTEBUF_LINKAGE_
#define BP_BYTEBUF_LINKAGE_ static inline
#endif

BP_BYTEBUF_LINKAGE_ size_t bp_bytebuf_readable(const struct bp_bytebuf *buf)
{
	return buf->writer_index - buf->reader_index;
}

/* How many bytes can be written without growing. */
BP_BYTEBUF_LINKAGE_ size_t bp_bytebuf_writable(const struct bp_bytebuf *buf)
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

/* Defines the load and store of a T that has 8, 16, 32 or 64 bits. */
#define BP_BYTEBUF_WORD_(type, T, bits, order) \
	static inline T bp_load_##type##_(const uint8_t *bytes) \
	{ \
		uint##bits##_t word; \
		T value; \
\
		__builtin_memcpy(&word, bytes, sizeof(word)); \
		word = order(bits, word); \
		__builtin_memcpy(&value, &word, sizeof(value)); \
		return value; \
	} \
	static inline void bp_store_##type##_(uint8_t *bytes, T value) \
	{ \
		uint##bits##_t word; \
\
		__builtin_memcpy(&word, &value, sizeof(word)); \
		word = order(bits, word); \
		__builtin_memcpy(bytes, &word, sizeof(word)); \
	}

/*
 * Defines the load and store of a 24-bit T. `high` and `low` are the offsets of its high and low
 * byte, and `sign` is its sign bit, or 0 if it is unsigned.
 */
#define BP_BYTEBUF_MEDIUM_(type, T, high, low, sign) \
	static inline T bp_load_##type##_(const uint8_t *bytes) \
	{ \
		const int32_t word = bytes[high] << 16 | bytes[1] << 8 | bytes[low]; \
\
		return BP_BYTEBUF_CAST_(T, (word ^ (sign)) - (sign)); \
	} \
	static inline void bp_store_##type##_(uint8_t *bytes, T value) \
	{ \
		bytes[high] = BP_BYTEBUF_CAST_(uint8_t, value >> 16); \
		bytes[1] = BP_BYTEBUF_CAST_(uint8_t, value >> 8); \
		bytes[low] = BP_BYTEBUF_CAST_(uint8_t, value); \
	}

/* A cast that gives no warning in C++ programs that are built with -Wold-style-cast. */
#ifdef __cplusplus
#define BP_BYTEBUF_CAST_(T, value) static_cast<T>(value)
#else
#define BP_BYTEBUF_CAST_(T, value) ((T)(value))
#endif

BP_BYTEBUF_WORD_(u8, uint8_t, 8, BP_BYTEBUF_KEEP_)
BP_BYTEBUF_WORD_(u16be, uint16_t, 16, BP_BYTEBUF_BE_)
BP_BYTEBUF_WORD_(u16le, uint16_t, 16, BP_BYTEBUF_LE_)
BP_BYTEBUF_MEDIUM_(u24be, uint32_t, 0, 2, 0)
BP_BYTEBUF_MEDIUM_(u24le, uint32_t, 2, 0, 0)
BP_BYTEBUF_MEDIUM_(i24be, int32_t, 0, 2, 0x800000)
BP_BYTEBUF_MEDIUM_(i24le, int32_t, 2, 0, 0x800000)
BP_BYTEBUF_WORD_(u32be, uint32_t, 32, BP_BYTEBUF_BE_)
BP_BYTEBUF_WORD_(u32le, uint32_t, 32, BP_BYTEBUF_LE_)
BP_BYTEBUF_WORD_(u64be, uint64_t, 64, BP_BYTEBUF_BE_)
BP_BYTEBUF_WORD_(u64le, uint64_t, 64, BP_BYTEBUF_LE_)
BP_BYTEBUF_WORD_(f32be, float, 32, BP_BYTEBUF_BE_)
BP_BYTEBUF_WORD_(f32le, float, 32, BP_BYTEBUF_LE_)
BP_BYTEBUF_WORD_(f64be, double, 64, BP_BYTEBUF_BE_)
BP_BYTEBUF_WORD_(f64le, double, 64, BP_BYTEBUF_LE_)

/* Calls the macro `each` for every number type, with its name, its C type and its size in bytes. */
/* clang-format off */
#define BP_BYTEBUF_TYPES_(each) \
	each(u8, uint8_t, 1) \
	each(u16be, uint16_t, 2) each(u16le, uint16_t, 2) \
	each(u24be, uint32_t, 3) each(u24le, uint32_t, 3) \
	each(i24be, int32_t, 3) each(i24le, int32_t, 3) \
	each(u32be, uint32_t, 4) each(u32le, uint32_t, 4) \
	each(u64be, uint64_t, 8) each(u64le, uint64_t, 8) \
	each(f32be, float, 4) each(f32le, float, 4) \
	each(f64be, double, 8) each(f64le, double, 8)
/* clang-format on */

#define BP_BYTEBUF_UNCHECKED_(type, T, size) \
	static inline T bp_bytebuf_get_##type##_unchecked(const struct bp_bytebuf *buf, \
							  size_t index) \
	{ \
		return bp_load_##type##_(buf->data + index); \
	} \
	static inline void bp_bytebuf_set_##type##_unchecked(struct bp_bytebuf *buf, size_t index, \
							     T value) \
	{ \
		bp_store_##type##_(buf->data + index, value); \
	} \
	static inline T bp_bytebuf_read_##type##_unchecked(struct bp_bytebuf *buf) \
	{ \
		const size_t index = buf->reader_index; \
\
		buf->reader_index = index + (size); \
		return bp_bytebuf_get_##type##_unchecked(buf, index); \
	} \
	static inline void bp_bytebuf_write_##type##_unchecked(struct bp_bytebuf *buf, T value) \
	{ \
		const size_t index = buf->writer_index; \
\
		bp_bytebuf_set_##type##_unchecked(buf, index, value); \
		buf->writer_index = index + (size); \
	}

/* NOLINTBEGIN(bugprone-macro-parentheses): T is a type */
#define BP_BYTEBUF_CHECKED_(type, T, size) \
	BP_BYTEBUF_LINKAGE_ int bp_bytebuf_get_##type(const struct bp_bytebuf *buf, size_t index, \
						      T *value) \
	{ \
		const int r = value ? bp_bytebuf_check_get_(buf, index, size) : -EINVAL; \
\
		if (r == 0) \
			*value = bp_bytebuf_get_##type##_unchecked(buf, index); \
		return r; \
	} \
	BP_BYTEBUF_LINKAGE_ int bp_bytebuf_set_##type(struct bp_bytebuf *buf, size_t index, \
						      T value) \
	{ \
		const int r = bp_bytebuf_check_set_(buf, index, size); \
\
		if (r == 0) \
			bp_bytebuf_set_##type##_unchecked(buf, index, value); \
		return r; \
	} \
	BP_BYTEBUF_LINKAGE_ int bp_bytebuf_read_##type(struct bp_bytebuf *buf, T *value) \
	{ \
		const int r = value ? bp_bytebuf_check_read_(buf, size) : -EINVAL; \
\
		if (r == 0) \
			*value = bp_bytebuf_read_##type##_unchecked(buf); \
		return r; \
	} \
	BP_BYTEBUF_LINKAGE_ int bp_bytebuf_write_##type(struct bp_bytebuf *buf, T value) \
	{ \
		int r = bp_bytebuf_check_(buf); \
\
		if (r == 0 && bp_bytebuf_writable(buf) < (size)) \
			r = bp_bytebuf_ensure_writable(buf, size); \
		if (r == 0) \
			bp_bytebuf_write_##type##_unchecked(buf, value); \
		return r; \
	}
/* NOLINTEND(bugprone-macro-parentheses) */

BP_BYTEBUF_TYPES_(BP_BYTEBUF_UNCHECKED_)
BP_BYTEBUF_TYPES_(BP_BYTEBUF_CHECKED_)

#undef BP_BYTEBUF_CHECKED_
#undef BP_BYTEBUF_UNCHECKED_
#undef BP_BYTEBUF_CAST_
#undef BP_BYTEBUF_MEDIUM_
#undef BP_BYTEBUF_WORD_
#undef BP_BYTEBUF_LE_
#undef BP_BYTEBUF_BE_
#undef BP_BYTEBUF_SWAP_
#undef BP_BYTEBUF_KEEP_

#endif
