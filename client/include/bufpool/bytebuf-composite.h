/*
 * A composite: several ByteBufs that are read, sliced and written out as one, with no copy. Include
 * <bufpool.h> rather than this file.
 *
 *   | component 0 | component 1       | component 2 |
 *   0                 reader                       size
 *
 * Each component is a view of the bytes that were readable in the ByteBuf when it was added. The
 * components may be of different kinds. A composite is for one thread at a time, except that
 * several may use the calls that take it as const. A call that fails changes nothing.
 *
 *   -ENODATA  the bytes lie past the end
 *   -ERANGE   there is no such position, or the reader index would lie past the end
 */
#ifndef BUFPOOL_BYTEBUF_COMPOSITE_H
#define BUFPOOL_BYTEBUF_COMPOSITE_H

#include <bufpool/bytebuf-content.h>
#include <bufpool/bytebuf-inline.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct bp_composite bp_composite;

BP_EXPORT int bp_composite_new(bp_composite **composite);
/* Releases the components. Accepts NULL. */
BP_EXPORT void bp_composite_free(bp_composite *composite);

/*
 * These add the readable bytes of `buf` or `source` without a copy. The caller still owns `buf` or
 * `source`, whose indices do not change.
 */
BP_EXPORT int bp_composite_append(bp_composite *composite, const struct bp_bytebuf *buf);
BP_EXPORT int bp_composite_append_composite(bp_composite *composite, const bp_composite *source);
/*
 * `position` counts components, not bytes. Adding or removing bytes before the reader index moves
 * that index by as many bytes.
 */
BP_EXPORT int bp_composite_insert(bp_composite *composite, size_t position,
				  const struct bp_bytebuf *buf);
BP_EXPORT int bp_composite_remove(bp_composite *composite, size_t position, size_t n_components);

/*
 * Gives a slice of the whole component at `position`, which the caller must release. `index`, if
 * not NULL, gets the composite's index of its first byte.
 */
BP_EXPORT int bp_composite_component(const bp_composite *composite, size_t position,
				     struct bp_bytebuf *slice, size_t *index);

/* The number of components, of bytes, of bytes read, and of bytes left. Each is 0 for NULL. */
BP_EXPORT size_t bp_composite_count(const bp_composite *composite);
BP_EXPORT size_t bp_composite_size(const bp_composite *composite);
BP_EXPORT size_t bp_composite_reader_index(const bp_composite *composite);
BP_EXPORT size_t bp_composite_readable(const bp_composite *composite);

BP_EXPORT int bp_composite_set_reader_index(bp_composite *composite, size_t index);
BP_EXPORT int bp_composite_skip(bp_composite *composite, size_t size);
/*
 * Drops the bytes that have been read, so that the first readable byte gets index 0. Releases the
 * components before that byte, and copies nothing.
 */
BP_EXPORT int bp_composite_discard_read_bytes(bp_composite *composite);

/* These make a new composite that shares the memory of this one. The caller must free it. */
BP_EXPORT int bp_composite_duplicate(const bp_composite *composite, bp_composite **duplicate);
BP_EXPORT int bp_composite_slice(const bp_composite *composite, size_t index, size_t size,
				 bp_composite **slice);
BP_EXPORT int bp_composite_read_slice(bp_composite *composite, size_t size, bp_composite **slice);

/* Copies bytes into one new ByteBuf without a maximum capacity. */
BP_EXPORT int bp_composite_copy(const bp_composite *composite, size_t index, size_t size,
				bp_allocator *allocator, struct bp_bytebuf *copy);

/*
 * Describes the readable bytes for a vectored write, with one range for each component that has
 * any, up to `max_ranges`. Each range is like that of bp_bytebuf_readable_range(). No reference is
 * added.
 */
BP_EXPORT int bp_composite_readable_ranges(const bp_composite *composite, struct bp_buf *ranges,
					   size_t max_ranges, size_t *n_ranges);

/* The rest do what the calls of the same names do for a ByteBuf, across components. */
BP_EXPORT int bp_composite_get_bytes(const bp_composite *composite, size_t index, void *bytes,
				     size_t size);
BP_EXPORT int bp_composite_set_bytes(bp_composite *composite, size_t index, const void *bytes,
				     size_t size);
BP_EXPORT int bp_composite_read_bytes(bp_composite *composite, void *bytes, size_t size);

/*
 * Declares the get, set and read calls for each number type of <bufpool/bytebuf-inline.h>, such as
 * bp_composite_read_u32be().
 */
/* NOLINTBEGIN(bugprone-macro-parentheses): T is a type */
#define BP_COMPOSITE_ACCESSORS_(type, T, size) \
	BP_EXPORT int bp_composite_get_##type(const bp_composite *composite, size_t index, \
					      T *value); \
	BP_EXPORT int bp_composite_set_##type(bp_composite *composite, size_t index, T value); \
	BP_EXPORT int bp_composite_read_##type(bp_composite *composite, T *value);
/* NOLINTEND(bugprone-macro-parentheses) */
BP_BYTEBUF_TYPES_(BP_COMPOSITE_ACCESSORS_)
#undef BP_COMPOSITE_ACCESSORS_

BP_EXPORT int bp_composite_get_string(const bp_composite *composite, size_t index, size_t size,
				      enum bp_charset charset, char **text, size_t *text_size);
BP_EXPORT int bp_composite_read_string(bp_composite *composite, size_t size,
				       enum bp_charset charset, char **text, size_t *text_size);

BP_EXPORT int bp_composite_index_of(const bp_composite *composite, size_t from, size_t to,
				    uint8_t byte, size_t *index);
BP_EXPORT int bp_composite_find(const bp_composite *composite, size_t from, size_t to,
				const void *needle, size_t needle_size, size_t *index);
BP_EXPORT int bp_composite_compare(const bp_composite *a, const bp_composite *b, int *order);
BP_EXPORT int bp_composite_hash(const bp_composite *composite, int32_t *hash);

#ifdef __cplusplus
}
#endif

#endif
