/* Fletcher's sums in lanes of 64 bits: as fast as memory, and good against accidents alone. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t checksum_lanes __attribute__((vector_size(16)));

/* Folds one block into `checksum`; the result depends on where the blocks are cut. */
static inline uint64_t checksum_add(uint64_t checksum, const void *block, size_t size)
{
	const uint64_t prime = UINT64_C(0x100000001b3);
	const uint8_t *bytes = block;
	checksum_lanes sums[4] = { { 0 } };
	size_t at = 0;

	for (; at + 2 * sizeof(checksum_lanes) <= size; at += 2 * sizeof(checksum_lanes)) {
		checksum_lanes low;
		checksum_lanes high;

		memcpy(&low, bytes + at, sizeof(low));
		memcpy(&high, bytes + at + sizeof(low), sizeof(high));
		sums[0] += low;
		sums[1] += high;
		sums[2] += sums[0];
		sums[3] += sums[1];
	}
	checksum = (checksum ^ size) * prime;
	checksum = (checksum ^ sums[0][0] ^ sums[2][1]) * prime;
	checksum = (checksum ^ sums[0][1] ^ sums[2][0]) * prime;
	checksum = (checksum ^ sums[1][0] ^ sums[3][1]) * prime;
	checksum = (checksum ^ sums[1][1] ^ sums[3][0]) * prime;
	for (; at < size; at++)
		checksum = (checksum ^ bytes[at]) * prime;
	return checksum;
}
