/* Bytes, numbers and strings of a composite, which may straddle its components. */
#include <string.h>

#include "client/bytebuf/allocator.h"
#include "client/bytebuf/charset.h"
#include "client/bytebuf/composite.h"
#include "client/bytebuf/memory.h"

static void gather(const bp_composite *composite, size_t index, uint8_t *bytes, size_t size)
{
	BP_FOR_EACH_PIECE(piece, composite, index, size)
		memmove(bytes + (piece.index - index), piece.bytes, piece.size);
}

static void scatter(const bp_composite *composite, size_t index, const uint8_t *bytes, size_t size)
{
	BP_FOR_EACH_PIECE(piece, composite, index, size)
		memmove(piece.bytes, bytes + (piece.index - index), piece.size);
}

/*
 * Checks the arguments of a copy between `bytes` and a range of the composite. The copy handles one
 * component at a time. If `bytes` overlaps a component, copying one part could overwrite the source
 * of a later part. In that case this allocates `*spare`, a temporary buffer to copy through.
 */
static int prepare_move(const bp_composite *composite, size_t index, const void *bytes, size_t size,
			uint8_t **spare)
{
	const int r = bp_composite_check(composite, index, size);
	const uintptr_t start = (uintptr_t)bytes;

	if (r < 0 || size == 0)
		return r;
	if (!bytes)
		return -EINVAL;
	BP_FOR_EACH_PIECE(piece, composite, index, size) {
		const uintptr_t piece_start = (uintptr_t)piece.bytes;

		if (piece.size < size && piece_start < start + size &&
		    start < piece_start + piece.size) {
			*spare = malloc(size);
			return *spare ? 0 : -ENOMEM;
		}
	}
	return 0;
}

int bp_composite_get_bytes(const bp_composite *composite, size_t index, void *bytes, size_t size)
{
	uint8_t *spare = NULL;
	const int r = prepare_move(composite, index, bytes, size, &spare);

	if (r < 0)
		return r;
	gather(composite, index, spare ? spare : bytes, size);
	if (spare) {
		memcpy(bytes, spare, size);
		free(spare);
	}
	return 0;
}

int bp_composite_set_bytes(bp_composite *composite, size_t index, const void *bytes, size_t size)
{
	uint8_t *spare = NULL;
	const int r = prepare_move(composite, index, bytes, size, &spare);

	if (r < 0)
		return r == -ENODATA ? -ERANGE : r;
	scatter(composite, index, spare ? memcpy(spare, bytes, size) : bytes, size);
	free(spare);
	return 0;
}

int bp_composite_read_bytes(bp_composite *composite, void *bytes, size_t size)
{
	const int r = bp_composite_get_bytes(composite, bp_composite_reader_index(composite), bytes,
					     size);

	return r < 0 ? r : bp_composite_skip(composite, size);
}

/* NOLINTBEGIN(bugprone-macro-parentheses): T is a type */
#define ACCESSORS(type, T, size) \
	int bp_composite_get_##type(const bp_composite *composite, size_t index, T *value) \
	{ \
		uint8_t bytes[size] = { 0 }; \
		const int r = value ? bp_composite_check(composite, index, size) : -EINVAL; \
\
		if (r < 0) \
			return r; \
		gather(composite, index, bytes, size); \
		*value = bp_load_##type##_(bytes); \
		return 0; \
	} \
	int bp_composite_set_##type(bp_composite *composite, size_t index, T value) \
	{ \
		uint8_t bytes[size]; \
\
		bp_store_##type##_(bytes, value); \
		return bp_composite_set_bytes(composite, index, bytes, size); \
	} \
	int bp_composite_read_##type(bp_composite *composite, T *value) \
	{ \
		const size_t index = bp_composite_reader_index(composite); \
		const int r = bp_composite_get_##type(composite, index, value); \
\
		return r < 0 ? r : bp_composite_skip(composite, size); \
	}
/* NOLINTEND(bugprone-macro-parentheses) */

BP_BYTEBUF_TYPES_(ACCESSORS)

int bp_composite_get_string(const bp_composite *composite, size_t index, size_t size,
			    enum bp_charset charset, char **text, size_t *text_size)
{
	int r = bp_composite_check(composite, index, size);

	if (r < 0)
		return r;

	/*
	 * Copy the bytes together before decoding, since a character may straddle two components.
	 */
	uint8_t *bytes = malloc(BP_MAX(size, 1));

	if (!bytes)
		return -ENOMEM;
	gather(composite, index, bytes, size);
	r = bp_charset_decode(bytes, size, charset, text, text_size);
	free(bytes);
	return r;
}

int bp_composite_read_string(bp_composite *composite, size_t size, enum bp_charset charset,
			     char **text, size_t *text_size)
{
	const size_t index = bp_composite_reader_index(composite);
	const int r = bp_composite_get_string(composite, index, size, charset, text, text_size);

	return r < 0 ? r : bp_composite_skip(composite, size);
}

int bp_composite_copy(const bp_composite *composite, size_t index, size_t size,
		      bp_allocator *allocator, struct bp_bytebuf *copy)
{
	int r = bp_composite_check(composite, index, size);

	if (r == 0)
		r = bp_bytebuf_alloc_from(allocator, size, copy, BP_CALL_SITE);
	if (r < 0)
		return r;
	gather(composite, index, copy->data, size);
	return bp_bytebuf_commit(copy, size);
}

int bp_composite_readable_ranges(const bp_composite *composite, struct bp_buf *ranges,
				 size_t max_ranges, size_t *n_ranges)
{
	size_t n = 0;

	if (!composite || !n_ranges || (!ranges && max_ranges > 0))
		return -EINVAL;
	BP_FOR_EACH_PIECE(piece, composite, composite->reader_index,
			  bp_composite_readable(composite)) {
		if (n == max_ranges)
			break;
		ranges[n++] = (struct bp_buf){
			.handle = bp_memory_shared_handle(&piece.component->slice),
			.data = piece.bytes,
			.size = piece.size,
			.capacity = piece.size,
		};
	}
	*n_ranges = n;
	return 0;
}
