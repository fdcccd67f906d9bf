/* A composite's components and its reader index. Nothing here touches the components' bytes. */
#include "client/bytebuf/composite.h"

#include <string.h>

#include "client/bytebuf/memory.h"

#define FIRST_COMPONENTS 4U

static size_t end_of(const struct bp_component *component)
{
	return component->start + component->slice.writer_index;
}

static size_t start_at(const bp_composite *composite, size_t position)
{
	return position < composite->n_components ? composite->components[position].start
						  : composite->size;
}

size_t bp_composite_locate(const bp_composite *composite, size_t index)
{
	size_t low = 0, high = composite->n_components;

	while (low < high) {
		const size_t middle = low + (high - low) / 2;

		if (end_of(&composite->components[middle]) <= index)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

struct bp_piece bp_piece_first(const bp_composite *composite, size_t index, size_t size)
{
	struct bp_piece piece = { .index = index, .n_left = size };

	if (size > 0) {
		piece.component = &composite->components[bp_composite_locate(composite, index)];
		bp_piece_advance(&piece, 0);
	}
	return piece;
}

void bp_piece_advance(struct bp_piece *piece, size_t size)
{
	piece->index += size;
	piece->n_left -= size;
	if (piece->n_left == 0)
		return;
	while (end_of(piece->component) <= piece->index)
		piece->component++;
	piece->bytes = piece->component->slice.data + (piece->index - piece->component->start);
	piece->size = BP_MIN(piece->n_left, end_of(piece->component) - piece->index);
}

/* Recomputes `start` of each component from `position` on, and the composite's size. */
static void renumber(bp_composite *composite, size_t position)
{
	size_t start = position > 0 ? end_of(&composite->components[position - 1]) : 0;

	for (size_t i = position; i < composite->n_components; i++) {
		composite->components[i].start = start;
		start = end_of(&composite->components[i]);
	}
	composite->size = start;
}

static int reserve(bp_composite *composite, size_t n_more)
{
	const size_t n_needed = composite->n_components + n_more;

	if (composite->components && n_needed <= composite->n_allocated)
		return 0;

	const size_t n = BP_MAX(BP_MAX(n_needed, FIRST_COMPONENTS), 2 * composite->n_allocated);
	struct bp_component *grown = reallocarray(composite->components, n, sizeof(*grown));

	if (!grown)
		return -ENOMEM;
	composite->components = grown;
	composite->n_allocated = n;
	return 0;
}

/* Inserts a slice of `buf` as component `position`. The caller has reserved room in the array. */
static int add(bp_composite *composite, size_t position, const struct bp_bytebuf *buf, size_t index,
	       size_t size, const void *site)
{
	struct bp_component *at = &composite->components[position];
	struct bp_bytebuf slice;

	/* The total size can overflow, because the same memory may be added any number of times. */
	if (size > PTRDIFF_MAX - composite->size)
		return -EOVERFLOW;

	const int r = bp_bytebuf_slice_from(buf, index, size, &slice, site);

	if (r < 0)
		return r;
	memmove(at + 1, at, (composite->n_components - position) * sizeof(*at));
	at->slice = slice;
	composite->n_components++;
	renumber(composite, position);
	return 0;
}

static void drop(bp_composite *composite, size_t position, size_t n)
{
	if (n == 0)
		return;

	struct bp_component *first = &composite->components[position];

	/*
	 * Errors are ignored. A release fails only in the child of a fork, or if the program has
	 * already released the buffer by its handle.
	 */
	for (size_t i = 0; i < n; i++)
		(void)bp_bytebuf_release(&first[i].slice);
	composite->n_components -= n;
	memmove(first, first + n, (composite->n_components - position) * sizeof(*first));
	renumber(composite, position);
}

/*
 * Appends slices that cover a range of `source`, which may be `composite` itself. The caller has
 * checked the range. On failure nothing is appended.
 */
static int append_range(bp_composite *composite, const bp_composite *source, size_t index,
			size_t size, const void *site)
{
	if (size == 0)
		return 0;

	const size_t n_before = composite->n_components;
	const size_t first = bp_composite_locate(source, index);
	/*
	 * Grow the array of components before the loop. If `source` is `composite`, the loop points
	 * into that array, which must not be reallocated under it.
	 */
	int r = reserve(composite, bp_composite_locate(source, index + size - 1) - first + 1);

	if (r < 0)
		return r;
	BP_FOR_EACH_PIECE(piece, source, index, size) {
		r = add(composite, composite->n_components, &piece.component->slice,
			piece.index - piece.component->start, piece.size, site);
		if (r < 0) {
			drop(composite, n_before, composite->n_components - n_before);
			break;
		}
	}
	return r;
}

int bp_composite_new(bp_composite **composite)
{
	if (!composite)
		return -EINVAL;

	bp_composite *made = calloc(1, sizeof(*made));

	if (!made)
		return -ENOMEM;
	*composite = made;
	return 0;
}

void bp_composite_free(bp_composite *composite)
{
	if (!composite)
		return;
	drop(composite, 0, composite->n_components);
	free(composite->components);
	free(composite);
}

static int insert(bp_composite *composite, size_t position, const struct bp_bytebuf *buf,
		  const void *site)
{
	int r = composite ? bp_bytebuf_check_(buf) : -EINVAL;

	if (r == 0)
		r = position <= composite->n_components ? reserve(composite, 1) : -ERANGE;
	if (r == 0)
		r = add(composite, position, buf, buf->reader_index, bp_bytebuf_readable(buf),
			site);
	/*
	 * Bytes inserted before the reader index count as read, so move the index past them. Bytes
	 * inserted exactly at it are read next.
	 */
	if (r == 0 && start_at(composite, position) < composite->reader_index)
		composite->reader_index += bp_bytebuf_readable(buf);
	return r;
}

int bp_composite_insert(bp_composite *composite, size_t position, const struct bp_bytebuf *buf)
{
	return insert(composite, position, buf, BP_CALL_SITE);
}

int bp_composite_append(bp_composite *composite, const struct bp_bytebuf *buf)
{
	return insert(composite, bp_composite_count(composite), buf, BP_CALL_SITE);
}

int bp_composite_append_composite(bp_composite *composite, const bp_composite *source)
{
	if (!composite || !source)
		return -EINVAL;
	return append_range(composite, source, source->reader_index, bp_composite_readable(source),
			    BP_CALL_SITE);
}

int bp_composite_remove(bp_composite *composite, size_t position, size_t n_components)
{
	if (!composite)
		return -EINVAL;
	if (position > composite->n_components || n_components > composite->n_components - position)
		return -ERANGE;

	const size_t start = start_at(composite, position);
	const size_t end = start_at(composite, position + n_components);

	if (composite->reader_index > start)
		composite->reader_index -= BP_MIN(composite->reader_index, end) - start;
	drop(composite, position, n_components);
	return 0;
}

int bp_composite_component(const bp_composite *composite, size_t position, struct bp_bytebuf *slice,
			   size_t *index)
{
	if (!composite)
		return -EINVAL;
	if (position >= composite->n_components)
		return -ERANGE;

	const struct bp_component *component = &composite->components[position];
	const int r = bp_bytebuf_slice_from(&component->slice, 0, component->slice.writer_index,
					    slice, BP_CALL_SITE);

	if (r == 0 && index)
		*index = component->start;
	return r;
}

size_t bp_composite_count(const bp_composite *composite)
{
	return composite ? composite->n_components : 0;
}

size_t bp_composite_size(const bp_composite *composite)
{
	return composite ? composite->size : 0;
}

size_t bp_composite_reader_index(const bp_composite *composite)
{
	return composite ? composite->reader_index : 0;
}

size_t bp_composite_readable(const bp_composite *composite)
{
	return composite ? composite->size - composite->reader_index : 0;
}

int bp_composite_set_reader_index(bp_composite *composite, size_t index)
{
	if (!composite)
		return -EINVAL;
	if (index > composite->size)
		return -ERANGE;
	composite->reader_index = index;
	return 0;
}

int bp_composite_skip(bp_composite *composite, size_t size)
{
	const int r = bp_composite_check(composite, bp_composite_reader_index(composite), size);

	if (r == 0)
		composite->reader_index += size;
	return r;
}

int bp_composite_discard_read_bytes(bp_composite *composite)
{
	if (!composite)
		return -EINVAL;

	const size_t position = bp_composite_locate(composite, composite->reader_index);
	const size_t n_read = composite->reader_index - start_at(composite, position);

	if (n_read > 0) {
		struct bp_bytebuf *slice = &composite->components[position].slice;

		slice->data += n_read;
		slice->max_capacity = slice->capacity = slice->writer_index -= n_read;
	}
	composite->reader_index = 0;
	if (position > 0)
		drop(composite, 0, position);
	else if (n_read > 0)
		renumber(composite, 0);
	return 0;
}

static int make_slice(const bp_composite *composite, size_t index, size_t size,
		      bp_composite **slice, const void *site)
{
	bp_composite *made = NULL;
	int r = slice ? bp_composite_check(composite, index, size) : -EINVAL;

	if (r == 0)
		r = bp_composite_new(&made);
	if (r == 0)
		r = append_range(made, composite, index, size, site);
	if (r == 0)
		*slice = made;
	else
		bp_composite_free(made);
	return r;
}

int bp_composite_slice(const bp_composite *composite, size_t index, size_t size,
		       bp_composite **slice)
{
	return make_slice(composite, index, size, slice, BP_CALL_SITE);
}

int bp_composite_read_slice(bp_composite *composite, size_t size, bp_composite **slice)
{
	const size_t index = bp_composite_reader_index(composite);
	const int r = make_slice(composite, index, size, slice, BP_CALL_SITE);

	if (r == 0)
		composite->reader_index += size;
	return r;
}

int bp_composite_duplicate(const bp_composite *composite, bp_composite **duplicate)
{
	const size_t reader_index = bp_composite_reader_index(composite);
	const int r =
		make_slice(composite, 0, bp_composite_size(composite), duplicate, BP_CALL_SITE);

	if (r == 0)
		(*duplicate)->reader_index = reader_index;
	return r;
}
