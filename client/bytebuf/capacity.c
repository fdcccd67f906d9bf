/*
 * Growing and shrinking a ByteBuf, and discarding its read bytes. Slices, messages and I/O may
 * share its memory. One rule keeps them safe: while the memory is shared, no byte in it moves, and
 * no ByteBuf grows in place.
 */
#include "client/bytebuf/capacity.h"

#include <string.h>

#include "client/bytebuf/memory.h"
#include "util/util.h"

#define FIRST_STEP_BYTES 64U
#define DOUBLING_LIMIT_BYTES (4 * BP_MIB)

/*
 * The capacity to grow to when `needed` bytes must fit. Up to DOUBLING_LIMIT_BYTES it is the next
 * power of two. Beyond that it grows by at least a quarter, since fixed steps would copy a large
 * buffer over and over.
 */
static size_t roomy_capacity(const struct bp_bytebuf *buf, size_t needed)
{
	size_t roomy = needed;

	if (needed <= DOUBLING_LIMIT_BYTES)
		roomy = (size_t)1 << bp_log2_up(BP_MAX(needed, FIRST_STEP_BYTES));
	else if (needed <= PTRDIFF_MAX)
		roomy = bp_align_up(BP_MAX(needed, buf->capacity + buf->capacity / 4),
				    DOUBLING_LIMIT_BYTES);
	return BP_MIN(roomy, buf->max_capacity);
}

/*
 * The bytes of a write that makes the ByteBuf grow. They are appended at the writer index. They may
 * point anywhere into the ByteBuf's old memory, so they must be copied before that memory is zeroed
 * or released.
 */
struct tail {
	const void *bytes;
	size_t size;
};

static const struct tail no_tail;

/*
 * Sets the capacity, appends `tail`, and zeroes the new bytes if the ByteBuf asks for that.
 * `buf->data` must already have room for `capacity` bytes, and hold the old contents.
 */
static void adopt_capacity(struct bp_bytebuf *buf, size_t capacity, struct tail tail)
{
	if (tail.size > 0)
		memmove(buf->data + buf->writer_index, tail.bytes, tail.size);
	buf->writer_index += tail.size;

	const size_t filled = BP_MAX(buf->capacity, buf->writer_index);

	if (capacity > filled && buf->flags & BP_BYTEBUF_ZEROED)
		memset(buf->data + filled, 0, capacity - filled);
	buf->capacity = capacity;
	buf->writer_mark = BP_MIN(buf->writer_mark, capacity);
}

static int move_to_new_memory(struct bp_bytebuf *buf, size_t capacity, struct tail tail,
			      const void *site)
{
	struct bp_buf memory;
	const int r = bp_memory_alloc(buf->pool, buf->kind, buf->flags, capacity, &memory, site);

	if (r < 0)
		return r;
	buf->data = memcpy(memory.data, buf->data, BP_MIN(buf->capacity, capacity));
	adopt_capacity(buf, capacity, tail);
	/*
	 * The release fails only if the program has released the ByteBuf's buffer by its handle.
	 * Then there is nothing left to release.
	 */
	(void)bp_memory_release(buf);
	buf->memory = memory;
	return 0;
}

/* Grows the capacity to `wanted` bytes if it can, and to `needed` at least. */
static int grow(struct bp_bytebuf *buf, size_t needed, size_t wanted, struct tail tail,
		const void *site)
{
	const size_t room = buf->memory.capacity - bp_memory_offset(buf);

	if (needed <= room && !bp_memory_is_shared(buf)) {
		adopt_capacity(buf, BP_MIN(wanted, room), tail);
		return 0;
	}

	const int r = move_to_new_memory(buf, wanted, tail, site);
	const bool too_much = r == -ENOMEM || r == -E2BIG || r == -EDQUOT || r == -ENOSPC;

	return too_much && needed < wanted ? move_to_new_memory(buf, needed, tail, site) : r;
}

static int grow_by(struct bp_bytebuf *buf, size_t size, struct tail tail, const void *site)
{
	if (size > buf->max_capacity - buf->writer_index)
		return -ENOBUFS;

	const size_t needed = buf->writer_index + size;

	return grow(buf, needed, roomy_capacity(buf, needed), tail, site);
}

int bp_bytebuf_append(struct bp_bytebuf *buf, const void *bytes, size_t size, const void *site)
{
	const int r = bytes || size == 0 ? bp_bytebuf_check_(buf) : -EINVAL;

	if (r < 0 || size == 0)
		return r;
	if (size > bp_bytebuf_writable(buf))
		return grow_by(buf, size, (struct tail){ bytes, size }, site);
	memmove(buf->data + buf->writer_index, bytes, size);
	buf->writer_index += size;
	return 0;
}

int bp_bytebuf_ensure_writable_from(struct bp_bytebuf *buf, size_t size, const void *site)
{
	const int r = bp_bytebuf_check_(buf);

	return r < 0 || size <= bp_bytebuf_writable(buf) ? r : grow_by(buf, size, no_tail, site);
}

int bp_bytebuf_ensure_writable(struct bp_bytebuf *buf, size_t size)
{
	return bp_bytebuf_ensure_writable_from(buf, size, BP_CALL_SITE);
}

int bp_bytebuf_set_capacity(struct bp_bytebuf *buf, size_t capacity)
{
	const int r = bp_bytebuf_check_(buf);

	if (r < 0 || capacity == buf->capacity)
		return r;
	if (capacity < buf->writer_index)
		return -ERANGE;
	if (capacity > buf->max_capacity)
		return -ENOBUFS;
	if (capacity > buf->capacity)
		return grow(buf, capacity, capacity, no_tail, BP_CALL_SITE);

	/*
	 * Shrink. Move to smaller memory only if that saves at least half, and nothing shares the
	 * current memory. Otherwise, or if the allocation fails, just lower the capacity.
	 */
	const bool saves = capacity <= buf->memory.capacity / 2 && !bp_memory_is_shared(buf);

	if (!saves || move_to_new_memory(buf, capacity, no_tail, BP_CALL_SITE) < 0)
		adopt_capacity(buf, capacity, no_tail);
	return 0;
}

int bp_bytebuf_discard_read_bytes(struct bp_bytebuf *buf)
{
	const int r = bp_bytebuf_check_(buf);

	if (r < 0 || buf->reader_index == 0)
		return r;

	const size_t n_read = buf->reader_index;
	const size_t writer_mark = BP_MIN(buf->writer_mark, buf->writer_index);

	if (bp_memory_is_shared(buf)) {
		buf->data += n_read;
		buf->capacity -= n_read;
	} else {
		/*
		 * Move the readable bytes to the start of the memory. An earlier discard may have
		 * advanced `buf->data`, as above, and this wins that space back too.
		 */
		buf->data = memmove(buf->memory.data, buf->data + n_read, bp_bytebuf_readable(buf));
	}
	buf->reader_index = 0;
	buf->writer_index -= n_read;
	buf->reader_mark -= BP_MIN(buf->reader_mark, n_read);
	buf->writer_mark = writer_mark - BP_MIN(writer_mark, n_read);
	return 0;
}
