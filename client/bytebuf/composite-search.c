/* Searching, comparing and hashing a composite, with the results that one ByteBuf would give. */
#include <string.h>

#include "client/bytebuf/composite.h"
#include "client/bytebuf/hash.h"

static int check_search(const bp_composite *composite, size_t from, size_t to, const size_t *index)
{
	return index ? bp_composite_check(composite, 0, BP_MAX(from, to)) : -EINVAL;
}

static int first_index_of(const bp_composite *composite, size_t start, size_t end, uint8_t byte,
			  size_t *index)
{
	BP_FOR_EACH_PIECE(piece, composite, start, end - start) {
		const uint8_t *match = memchr(piece.bytes, byte, piece.size);

		if (match) {
			*index = piece.index + (size_t)(match - piece.bytes);
			return 0;
		}
	}
	return -ENOENT;
}

static int last_index_of(const bp_composite *composite, size_t start, size_t end, uint8_t byte,
			 size_t *index)
{
	while (end > start) {
		const struct bp_component *component =
			&composite->components[bp_composite_locate(composite, end - 1)];
		const size_t first = BP_MAX(start, component->start);
		const uint8_t *bytes = component->slice.data + (first - component->start);
		const uint8_t *match = memrchr(bytes, byte, end - first);

		if (match) {
			*index = first + (size_t)(match - bytes);
			return 0;
		}
		end = first;
	}
	return -ENOENT;
}

int bp_composite_index_of(const bp_composite *composite, size_t from, size_t to, uint8_t byte,
			  size_t *index)
{
	const int r = check_search(composite, from, to, index);

	if (r < 0)
		return r;
	return from <= to ? first_index_of(composite, from, to, byte, index)
			  : last_index_of(composite, to, from, byte, index);
}

static bool matches(const bp_composite *composite, size_t index, const uint8_t *needle, size_t size)
{
	BP_FOR_EACH_PIECE(piece, composite, index, size)
		if (memcmp(piece.bytes, needle + (piece.index - index), piece.size) != 0)
			return false;
	return true;
}

int bp_composite_find(const bp_composite *composite, size_t from, size_t to, const void *needle,
		      size_t needle_size, size_t *index)
{
	const int r =
		needle || needle_size == 0 ? check_search(composite, from, to, index) : -EINVAL;

	if (r < 0)
		return r;
	if (needle_size == 0) {
		*index = from;
		return 0;
	}

	const bool forward = from <= to;

	if (needle_size > (forward ? to - from : from - to))
		return -ENOENT;
	/*
	 * Narrow the range to the positions where a match could start. Then search it for the
	 * needle's first byte, and compare the whole needle at each hit.
	 */
	if (forward)
		to -= needle_size - 1;
	else
		from -= needle_size - 1;
	for (size_t at;
	     bp_composite_index_of(composite, from, to, *(const uint8_t *)needle, &at) == 0;
	     from = forward ? at + 1 : at) {
		if (matches(composite, at, needle, needle_size)) {
			*index = at;
			return 0;
		}
	}
	return -ENOENT;
}

static struct bp_piece first_readable(const bp_composite *composite)
{
	return bp_piece_first(composite, composite->reader_index, bp_composite_readable(composite));
}

int bp_composite_compare(const bp_composite *a, const bp_composite *b, int *order)
{
	if (!a || !b || !order)
		return -EINVAL;

	struct bp_piece left = first_readable(a), right = first_readable(b);

	while (left.n_left > 0 && right.n_left > 0) {
		const size_t size = BP_MIN(left.size, right.size);
		const int difference = memcmp(left.bytes, right.bytes, size);

		if (difference != 0) {
			*order = difference < 0 ? -1 : 1;
			return 0;
		}
		bp_piece_advance(&left, size);
		bp_piece_advance(&right, size);
	}
	*order = (left.n_left > 0) - (right.n_left > 0);
	return 0;
}

int bp_composite_hash(const bp_composite *composite, int32_t *hash)
{
	struct bp_hash state = BP_HASH_START;

	if (!composite || !hash)
		return -EINVAL;
	BP_FOR_EACH_PIECE(piece, composite, composite->reader_index,
			  bp_composite_readable(composite))
		bp_hash_add(&state, piece.bytes, piece.size);
	*hash = bp_hash_finish(&state);
	return 0;
}
