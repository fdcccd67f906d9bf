/*
 * Netty's hash of a buffer, computed over bytes that may arrive in pieces. The hash starts at 1.
 * For each big-endian 32-bit word, it is multiplied by 31 and the word is added. The last one to
 * three bytes are then added in the same way, each as a signed number.
 */
#pragma once

#include <bufpool/bytebuf-inline.h>

struct bp_hash {
	uint32_t value;
	uint8_t held[4]; /* left-over bytes that do not yet make a 32-bit word */
	size_t n_held;
};

#define BP_HASH_START ((struct bp_hash){ .value = 1 })
#define BP_HASH_FACTOR 31U

static inline void bp_hash_add(struct bp_hash *hash, const uint8_t *bytes, size_t size)
{
	const uint8_t *end = bytes + size;
	uint32_t value = hash->value;

	while (bytes < end) {
		for (; hash->n_held == 0 && end - bytes >= 4; bytes += 4)
			value = BP_HASH_FACTOR * value + bp_load_u32be_(bytes);
		if (bytes < end)
			hash->held[hash->n_held++] = *bytes++;
		if (hash->n_held == 4) {
			value = BP_HASH_FACTOR * value + bp_load_u32be_(hash->held);
			hash->n_held = 0;
		}
	}
	hash->value = value;
}

/* Returns the hash, which as in Netty is never 0. */
static inline int32_t bp_hash_finish(const struct bp_hash *hash)
{
	uint32_t value = hash->value;

	for (size_t i = 0; i < hash->n_held; i++)
		value = BP_HASH_FACTOR * value + (uint32_t)(int8_t)hash->held[i];
	return value ? (int32_t)value : 1;
}
