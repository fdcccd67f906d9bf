/*
 * A composite joins several ByteBufs without copying. It is an array of components, each a slice
 * that knows the index at which it starts, so a binary search finds any byte. A range of bytes is
 * then walked in pieces, one for each component that it touches.
 */
#pragma once

#include <bufpool/bytebuf-composite.h>

#include "util/util.h"

struct bp_component {
	size_t start; /* the index of this component's first byte, within the composite */
	struct bp_bytebuf slice; /* all its bytes are readable; it may be empty */
};

struct bp_composite {
	struct bp_component *components;
	size_t n_components;
	size_t n_allocated;
	size_t size;
	size_t reader_index;
};

static inline int bp_composite_check(const bp_composite *composite, size_t index, size_t size)
{
	if (!composite)
		return -EINVAL;
	return index <= composite->size && size <= composite->size - index ? 0 : -ENODATA;
}

/*
 * The array position of the component that has byte `index`, or `n_components` if `index` is the
 * composite's size.
 */
size_t bp_composite_locate(const bp_composite *composite, size_t index);

/* The part of a range that lies in one component. It is never empty. */
struct bp_piece {
	const struct bp_component *component;
	uint8_t *bytes;
	size_t index; /* in the composite */
	size_t size;
	size_t n_left; /* bytes of the range from this piece on; 0 ends the walk */
};

/* The first piece of a range, which must have passed bp_composite_check(). */
struct bp_piece bp_piece_first(const bp_composite *composite, size_t index, size_t size);
/* Skips `size` bytes, at most `piece->size`. At the end of a piece, moves on to the next piece. */
void bp_piece_advance(struct bp_piece *piece, size_t size);

#define BP_FOR_EACH_PIECE(piece, composite, index, n_bytes) \
	for (struct bp_piece piece = bp_piece_first(composite, index, n_bytes); \
	     (piece).n_left > 0; bp_piece_advance(&(piece), (piece).size))
