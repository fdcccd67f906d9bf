/*
 * Retaining, releasing and slicing ByteBufs. There are two counts. Each struct bp_bytebuf, be it an
 * original, a slice or a duplicate, holds one reference to the memory, so they can be released in
 * any order. Its `n_refs` counts only the holders of that one structure.
 */
#include <assert.h>

#include "client/bytebuf/memory.h"
#include "util/tsan.h"

static_assert(sizeof(struct bp_bytebuf) == 128, "callers embed it, so its size is fixed for ever");

int bp_bytebuf_retain(struct bp_bytebuf *buf)
{
	const int r = bp_bytebuf_check_(buf);

	if (r == 0)
		__atomic_fetch_add(&buf->n_refs, 1, __ATOMIC_RELAXED);
	return r;
}

int bp_bytebuf_release(struct bp_bytebuf *buf)
{
	if (!buf)
		return -EINVAL;

	/*
	 * Load with acquire ordering, so that the last holder sees the other holders' writes. If
	 * the count is 1, the caller is the only holder, and no atomic decrement is needed.
	 */
	const uint64_t n_refs = __atomic_load_n(&buf->n_refs, __ATOMIC_ACQUIRE);

	if (n_refs == 0)
		return -ESTALE;
	if (n_refs > 1) {
		bp_tsan_release(&buf->n_refs);
		if (__atomic_sub_fetch(&buf->n_refs, 1, __ATOMIC_ACQ_REL) > 0)
			return 0;
	}
	bp_tsan_acquire(&buf->n_refs);

	const int r = bp_memory_release(buf);

	bp_bytebuf_wipe(buf);
	return r;
}

uint64_t bp_bytebuf_ref_count(const struct bp_bytebuf *buf)
{
	if (!buf)
		return 0;

	const uint64_t n_refs = __atomic_load_n(&buf->n_refs, __ATOMIC_ACQUIRE);
	bp_tsan_acquire(&buf->n_refs);
	return n_refs;
}

/*
 * Makes `view` a slice of `buf`, with all its bytes readable. It does not copy the whole structure,
 * because other threads may be changing buf->n_refs.
 */
static bp_always_inline int make_view(const struct bp_bytebuf *buf, size_t index, size_t size,
				      struct bp_bytebuf *view, const void *site)
{
	int r = view && view != buf ? bp_bytebuf_check_get_(buf, index, size) : -EINVAL;

	if (r == 0)
		r = bp_memory_retain(buf, site);
	if (r < 0)
		return r;
	bp_bytebuf_init(view, buf->pool, buf->kind, buf->flags | BP_BYTEBUF_VIEW | BP_BYTEBUF_SLICE,
			buf->data + index, size, size, size);
	view->memory = buf->memory;
	return 0;
}

int bp_bytebuf_duplicate(const struct bp_bytebuf *buf, struct bp_bytebuf *duplicate)
{
	const int r = buf ? make_view(buf, 0, buf->writer_index, duplicate, BP_CALL_SITE) : -EINVAL;

	if (r < 0)
		return r;
	duplicate->flags = buf->flags | BP_BYTEBUF_VIEW;
	duplicate->reader_index = buf->reader_index;
	duplicate->capacity = buf->capacity;
	duplicate->max_capacity = buf->max_capacity;
	duplicate->reader_mark = buf->reader_mark;
	duplicate->writer_mark = buf->writer_mark;
	return 0;
}

int bp_bytebuf_slice_from(const struct bp_bytebuf *buf, size_t index, size_t size,
			  struct bp_bytebuf *slice, const void *site)
{
	return make_view(buf, index, size, slice, site);
}

int bp_bytebuf_slice(const struct bp_bytebuf *buf, size_t index, size_t size,
		     struct bp_bytebuf *slice)
{
	return make_view(buf, index, size, slice, BP_CALL_SITE);
}

int bp_bytebuf_read_slice(struct bp_bytebuf *buf, size_t size, struct bp_bytebuf *slice)
{
	const int r = buf ? make_view(buf, buf->reader_index, size, slice, BP_CALL_SITE) : -EINVAL;

	if (r == 0)
		buf->reader_index += size;
	return r;
}
