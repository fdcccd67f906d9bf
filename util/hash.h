#pragma once

#include <stddef.h>
#include <stdint.h>

/* FNV-1a. Its values are stored in regions and on servers, so it never changes. */
static inline uint64_t bp_hash(const void *data, size_t size)
{
	uint64_t hash = UINT64_C(0xcbf29ce484222325);

	for (size_t i = 0; i < size; i++)
		hash = (hash ^ ((const uint8_t *)data)[i]) * UINT64_C(0x100000001b3);
	return hash;
}
