/*
 * ThreadSanitizer learns of synchronization through keys, which are arbitrary addresses: releasing
 * a key happens before any later acquiring of it. One key for the whole pool would order all
 * accesses, and so hide true races. One key for each buffer would not order two buffers of
 * different sizes that use the same memory in turn.
 *
 * So each key stands for a block of the pool. There are several levels, with blocks of 64 bytes,
 * 512 bytes, 4 KiB and so on. A buffer belongs to the highest level whose blocks are no larger than
 * the buffer. Each block has two keys:
 *
 *   OWN     released by buffers of this level; acquired by those of this level and of lower ones
 *   INSIDE  released by buffers of lower levels; acquired by those of this level
 *
 * Two buffers that overlap therefore always share a key, and distant ones seldom do.
 */
#include "client/checker/checker-threads.h"

#include "util/tsan.h"

#define LOWEST_SHIFT 6U
#define HIGHEST_SHIFT 30U
#define LEVEL_STEP 3U

enum key_kind {
	OWN,
	INSIDE
};

/*
 * The keys that __tsan_release() and __tsan_acquire() are given. Only their addresses matter. A
 * buffer's own address would not do, because two connections of one process map it at different
 * addresses. The fixed number of keys bounds ThreadSanitizer's memory.
 */
static char keys[32 * BP_KIB];

static unsigned shift_of(const struct bp_buffer *buffer)
{
	unsigned shift = LOWEST_SHIFT;

	while (shift < HIGHEST_SHIFT && buffer->capacity >> (shift + LEVEL_STEP))
		shift += LEVEL_STEP;
	return shift;
}

/* Applies `operation` to one key of each block of 2^shift bytes that the buffer touches. */
static void each_key(const struct bp_region *region, const struct bp_buffer *buffer, unsigned shift,
		     enum key_kind kind, void (*operation)(void *key))
{
	const uint64_t first = (uint64_t)(buffer->data - region->data);
	const uint64_t last = first + buffer->capacity - 1;

	for (uint64_t block = first >> shift; block <= last >> shift; block++) {
		const uint64_t name = block << 6 | shift << 1 | kind;

		operation(&keys[(bp_hash(&name, sizeof(name)) >> 24) % sizeof(keys)]);
	}
}

void bp_ordering_release(const struct bp_region *region, const struct bp_buffer *buffer)
{
	const unsigned own = shift_of(buffer);

	for (unsigned shift = own; shift <= HIGHEST_SHIFT; shift += LEVEL_STEP)
		each_key(region, buffer, shift, shift == own ? OWN : INSIDE, __tsan_release);
}

void bp_ordering_acquire(const struct bp_region *region, const struct bp_buffer *buffer)
{
	const unsigned own = shift_of(buffer);

	each_key(region, buffer, own, INSIDE, __tsan_acquire);
	for (unsigned shift = own; shift <= HIGHEST_SHIFT; shift += LEVEL_STEP)
		each_key(region, buffer, shift, OWN, __tsan_acquire);
}
