/* An array that grows at its end. It starts as zeros; free() its items. */
#pragma once

#include <string.h>

#include "util/util.h"

#define BP_ARRAY_OF(type) \
	struct { \
		type *items; \
		size_t n; \
	}

/* A new item of zeros, or NULL for want of memory. It moves the others. */
#define BP_ARRAY_ADD(array) \
	(__typeof__((array).items))bp_array_add(&(array).items, &(array).n, sizeof(*(array).items))

/* The room is the next power of two, so the count alone tells when it is used up. */
static inline void *bp_array_add(void *items_pointer, size_t *n, size_t item_bytes)
{
	char *items;

	memcpy((void *)&items, items_pointer, sizeof(items));
	if ((*n & (*n - 1)) == 0) {
		items = reallocarray(items, BP_MAX(2 * *n, 1), item_bytes);
		if (!items)
			return NULL;
		memcpy(items_pointer, (void *)&items, sizeof(items));
	}
	return memset(items + (*n)++ * item_bytes, 0, item_bytes);
}
