/* Size classes: each process computes the same table from the pool's shape. */
#pragma once

#include "shm/region/layout.h"
#include "util/util.h"

/* The last class number stands for huge buffers. Number 0 means "no class". */
#define BP_CLASS_HUGE (BP_CLASSES - 1)

/*
 * To find a size's class, bp_size_step() maps the size to a narrow range of sizes, a "step", which
 * indexes `by_step`. There are sixteen steps for each doubling of the size, and all sizes of one
 * step have the same class.
 */
#define BP_SIZE_STEPS 912U

struct bp_class {
	/* Each buffer's capacity; 0 for an unused class number, and for BP_CLASS_HUGE. */
	uint32_t bytes;
	uint16_t n_pages; /* pages in one run or subpage */
	uint16_t n_slots; /* buffers in a subpage; 1 for a run */
	uint8_t kind; /* the `kind` field of its buffers' handles */
};

struct bp_classes {
	uint8_t by_step[BP_SIZE_STEPS];
	struct bp_class table[BP_CLASSES];
	unsigned n; /* the valid class numbers are 1 to n - 1, in order of size */
};

void bp_classes_init(struct bp_classes *classes, const struct bp_shape *shape);

static inline size_t bp_size_step(uint64_t size)
{
	const size_t shift = bp_log2((size - 1) | 256) - 4;

	return (shift << 4) + ((size - 1) >> shift) - 64;
}

/*
 * The class for a size; 0 for size 0 and for more than a chunk. There is no branch, so a mix of
 * sizes causes no mispredictions.
 */
static inline unsigned bp_class_of(const struct bp_classes *classes, uint64_t size)
{
	return classes->by_step[bp_size_step(size)];
}
