/*
 * ByteBuf: a growable buffer with a reader and a writer index, after Netty's. Include <bufpool.h>
 * rather than this file. The calls for numbers are in <bufpool/bytebuf-inline.h>, and those for
 * strings, searching and comparing in <bufpool/bytebuf-content.h>.
 *
 *   | discardable | readable | writable | room to grow |
 *   0           reader     writer    capacity     max_capacity
 *
 * The caller owns the structure, and may move it by assignment. It is for one thread at a time,
 * except that any thread may retain and release it. A call that fails changes nothing. No call
 * waits, except those that allocate or grow, as bp_alloc() does, and those that take a timeout.
 *
 *   -ENODATA  the bytes lie past the writer index
 *   -ENOBUFS  the bytes would not fit the maximum capacity
 *   -ERANGE   an index, mark or capacity is outside its bounds
 *   -ESTALE   the ByteBuf was released or sent, or is all zero
 */
#ifndef BUFPOOL_BYTEBUF_H
#define BUFPOOL_BYTEBUF_H

#include <bufpool/channel.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct bp_allocator bp_allocator;

enum bp_allocator_kind {
	BP_ALLOCATOR_POOLED_DIRECT = 1, /* the shared pool's buffers */
	BP_ALLOCATOR_UNPOOLED_DIRECT = 2, /* shared memory, with its own pages for each ByteBuf */
	BP_ALLOCATOR_POOLED_HEAP = 3, /* a pool on this process's private memory */
	BP_ALLOCATOR_UNPOOLED_HEAP = 4, /* malloc() */
};

/* Zero means the default in every field. */
struct bp_allocator_options {
	uint64_t heap_bytes; /* a pooled heap's budget: 16 MiB or more; by default 1 GiB */
};

/*
 * Opens an allocator, which is thread-safe. `options` may be NULL. The two heap kinds need no
 * `pool`, so for them it may be NULL too. If they are given one, only bp_bytebuf_alloc_io() uses
 * it.
 */
BP_EXPORT int bp_allocator_open(bp_pool *pool, enum bp_allocator_kind kind,
				const struct bp_allocator_options *options, size_t options_size,
				bp_allocator **allocator);

/*
 * As bp_allocator_open(), but $BUFPOOL_ALLOCATOR chooses the kind: pooled-direct, unpooled-direct,
 * pooled-heap or unpooled-heap. It may also be just "pooled", the default, or "unpooled". Those two
 * mean the direct kind if `pool` is given, and the heap kind if it is NULL.
 */
BP_EXPORT int bp_allocator_open_default(bp_pool *pool, const struct bp_allocator_options *options,
					size_t options_size, bp_allocator **allocator);

BP_EXPORT int bp_allocator_get_kind(const bp_allocator *allocator, enum bp_allocator_kind *kind);

/* Closing a pooled heap invalidates its ByteBufs; those of other kinds stay valid. Accepts NULL. */
BP_EXPORT void bp_allocator_close(bp_allocator *allocator);

/* The statistics of the allocator's pool. -EOPNOTSUPP for the unpooled heap, which has none. */
BP_EXPORT int bp_allocator_get_stats(bp_allocator *allocator, struct bp_stats *stats,
				     size_t stats_size);

struct bp_bytebuf {
	/* Read these freely, and change them through the calls alone. */
	uint8_t *data; /* the byte at index 0; growing and discarding may move it */
	size_t reader_index;
	size_t writer_index;
	size_t capacity;
	size_t max_capacity;
	uint32_t kind; /* enum bp_allocator_kind */

	/* The rest is private. */
	uint32_t flags;
	size_t reader_mark;
	size_t writer_mark;
	bp_pool *pool;
	struct bp_buf memory;
	uint64_t n_refs;
	uint64_t reserved[2];
};

#define BP_BYTEBUF_UNLIMITED SIZE_MAX /* a `max_capacity` that sets no limit */

#define BP_BYTEBUF_ZEROED 1U /* zero the memory at first, and whenever it grows */

/* Makes an empty ByteBuf with one reference. `capacity` may be 0, but `max_capacity` may not. */
BP_EXPORT int bp_bytebuf_alloc(bp_allocator *allocator, size_t capacity, size_t max_capacity,
			       unsigned flags, struct bp_bytebuf *buf);

/*
 * As bp_bytebuf_alloc(), with the kind that suits io_uring: pooled direct if the allocator has a
 * pool, else the allocator's own kind. Either way the memory is aligned to 4 KiB, for O_DIRECT.
 */
BP_EXPORT int bp_bytebuf_alloc_io(bp_allocator *allocator, size_t capacity, size_t max_capacity,
				  unsigned flags, struct bp_bytebuf *buf);

/*
 * Wraps part of a pool buffer in a new ByteBuf with no maximum capacity. Its readable bytes are the
 * `data` and `size` of `range`. It takes over one of the caller's references to the buffer, except
 * on failure.
 */
BP_EXPORT int bp_bytebuf_wrap(bp_pool *pool, const struct bp_buf *range, struct bp_bytebuf *buf);

/*
 * These add and drop a reference to the struct bp_bytebuf itself. The last release zeroes the
 * structure, and lets go of its memory, which is freed unless a view or another holder shares it.
 */
BP_EXPORT int bp_bytebuf_retain(struct bp_bytebuf *buf);
BP_EXPORT int bp_bytebuf_release(struct bp_bytebuf *buf);

/* The number of references to this structure, not counting views. 0 once released, or for NULL. */
BP_EXPORT uint64_t bp_bytebuf_ref_count(const struct bp_bytebuf *buf);

/*
 * These make a view: a ByteBuf that shares the memory of `buf`, has its own indices, and must be
 * released. A duplicate starts with the original's indices, marks and capacity. A slice covers
 * `size` bytes, which are all readable, and cannot grow beyond them.
 */
BP_EXPORT int bp_bytebuf_duplicate(const struct bp_bytebuf *buf, struct bp_bytebuf *duplicate);
BP_EXPORT int bp_bytebuf_slice(const struct bp_bytebuf *buf, size_t index, size_t size,
			       struct bp_bytebuf *slice);
BP_EXPORT int bp_bytebuf_read_slice(struct bp_bytebuf *buf, size_t size, struct bp_bytebuf *slice);

/*
 * These copy `size` bytes into a new ByteBuf of the same allocator kind. All of the copy's bytes
 * are readable, and the caller must release it.
 */
BP_EXPORT int bp_bytebuf_copy(const struct bp_bytebuf *buf, size_t index, size_t size,
			      struct bp_bytebuf *copy);
BP_EXPORT int bp_bytebuf_read_copy(struct bp_bytebuf *buf, size_t size, struct bp_bytebuf *copy);

/* Moves the reader index to anywhere from 0 to the writer index. */
BP_EXPORT int bp_bytebuf_set_reader_index(struct bp_bytebuf *buf, size_t index);
/*
 * Moves the writer index back, but not below the reader index. To move it forward, use
 * bp_bytebuf_commit().
 */
BP_EXPORT int bp_bytebuf_set_writer_index(struct bp_bytebuf *buf, size_t index);
/* Passes over readable bytes. */
BP_EXPORT int bp_bytebuf_skip(struct bp_bytebuf *buf, size_t size);
/* Makes writable bytes readable. The caller must have filled them, by I/O or a set call. */
BP_EXPORT int bp_bytebuf_commit(struct bp_bytebuf *buf, size_t size);
/* Sets both indices and both marks to 0, and leaves the bytes. */
BP_EXPORT int bp_bytebuf_clear(struct bp_bytebuf *buf);

/*
 * A mark call saves the reader or writer index, and a reset moves the index back to the saved
 * place. A reset fails if it would put the reader index past the writer index.
 */
BP_EXPORT int bp_bytebuf_mark_reader(struct bp_bytebuf *buf);
BP_EXPORT int bp_bytebuf_reset_reader(struct bp_bytebuf *buf);
BP_EXPORT int bp_bytebuf_mark_writer(struct bp_bytebuf *buf);
BP_EXPORT int bp_bytebuf_reset_writer(struct bp_bytebuf *buf);

/*
 * bp_bytebuf_ensure_writable() makes room for `size` more bytes. bp_bytebuf_set_capacity() accepts
 * anything from the writer index to the maximum capacity. Both keep the contents. If the ByteBuf
 * must grow while others share its memory, it moves to new memory, and they keep the old.
 */
BP_EXPORT int bp_bytebuf_ensure_writable(struct bp_bytebuf *buf, size_t size);
BP_EXPORT int bp_bytebuf_set_capacity(struct bp_bytebuf *buf, size_t capacity);

/*
 * Drops the bytes that have been read, so that the first readable byte gets index 0. Usually the
 * readable bytes move to the front. If others share the memory, `data` advances instead, and the
 * capacity falls by as much. Bytes past the writer index are not kept.
 */
BP_EXPORT int bp_bytebuf_discard_read_bytes(struct bp_bytebuf *buf);

/*
 * These copy bytes out (get) or in (set) at `index`, and move neither the reader nor the writer
 * index. A get may reach up to the writer index, and a set up to the capacity.
 */
BP_EXPORT int bp_bytebuf_get_bytes(const struct bp_bytebuf *buf, size_t index, void *bytes,
				   size_t size);
BP_EXPORT int bp_bytebuf_set_bytes(struct bp_bytebuf *buf, size_t index, const void *bytes,
				   size_t size);
BP_EXPORT int bp_bytebuf_set_zeros(struct bp_bytebuf *buf, size_t index, size_t size);
BP_EXPORT int bp_bytebuf_set_from(struct bp_bytebuf *buf, size_t index,
				  const struct bp_bytebuf *source, size_t source_index,
				  size_t size);

/* These move all of the bytes or none, and advance the index. A write grows the ByteBuf. */
BP_EXPORT int bp_bytebuf_read_bytes(struct bp_bytebuf *buf, void *bytes, size_t size);
BP_EXPORT int bp_bytebuf_write_bytes(struct bp_bytebuf *buf, const void *bytes, size_t size);
BP_EXPORT int bp_bytebuf_write_zeros(struct bp_bytebuf *buf, size_t size);
BP_EXPORT int bp_bytebuf_write_from(struct bp_bytebuf *buf, struct bp_bytebuf *source, size_t size);

/*
 * Describe the readable or writable bytes as a range for <bufpool/io.h>; no reference is added. The
 * range's handle is 0 if the ByteBuf is of a heap kind.
 */
BP_EXPORT int bp_bytebuf_readable_range(const struct bp_bytebuf *buf, struct bp_buf *range);
BP_EXPORT int bp_bytebuf_writable_range(const struct bp_bytebuf *buf, struct bp_buf *range);

/*
 * Sends the readable bytes without a copy. On success it drops one reference to `buf`, as
 * bp_bytebuf_release() does. -EXDEV if `buf` is of a heap kind, or if `buf` and `channel` belong to
 * different connections.
 */
BP_EXPORT int bp_bytebuf_send(bp_channel *channel, struct bp_bytebuf *buf, int timeout_ms);

/* Receives any message, as bp_recv() and bp_bytebuf_wrap() together. */
BP_EXPORT int bp_bytebuf_recv(bp_channel *channel, struct bp_bytebuf *buf, int timeout_ms);

#ifdef __cplusplus
}
#endif

#endif
