/* Structures that cross the library's interface with their size, so that they can grow. */
#pragma once

#include <string.h>

#include "util/util.h"

/*
 * Copies a caller's options of any release into ours. NULL gives zeros; -EINVAL if a field that
 * this release does not know is set.
 */
static inline int bp_sized_read(void *ours, size_t size, const void *given, size_t given_size)
{
	const uint8_t *bytes = given;

	memset(ours, 0, size);
	if (!given)
		return 0;
	if (given_size == 0)
		return -EINVAL;
	for (size_t i = size; i < given_size; i++)
		if (bytes[i] != 0)
			return -EINVAL;
	memcpy(ours, given, BP_MIN(size, given_size));
	return 0;
}

/* Fills a caller's structure of any release from ours; fields that we do not know get zeros. */
static inline int bp_sized_write(void *given, size_t given_size, const void *ours, size_t size)
{
	if (!given || given_size == 0)
		return -EINVAL;
	memset(given, 0, given_size);
	memcpy(given, ours, BP_MIN(given_size, size));
	return 0;
}
