/*
 * The memory behind a ByteBuf, of any of the four kinds. These use its `kind`, `flags`, `pool` and
 * `memory`; each structure holds one reference to its memory. `site` is for leak tracking.
 */
#pragma once

#include <stdbool.h>

#include <bufpool/bytebuf-inline.h>

/* A private flag beside BP_BYTEBUF_ZEROED: the memory is aligned for O_DIRECT. */
#define BP_BYTEBUF_FOR_IO (1U << 31)

/* In an exported call: the address in the user's code that it returns to. */
#define BP_CALL_SITE __builtin_return_address(0)

/* New memory of this ByteBuf's kind, of `size` bytes or more; the size may be 0. */
int bp_memory_alloc(const struct bp_bytebuf *buf, size_t size, struct bp_buf *memory,
		    const void *site);
int bp_memory_retain(const struct bp_bytebuf *buf, const void *site);
int bp_memory_release(const struct bp_bytebuf *buf);

/* Whether a view, a message, a transfer or another process may hold it too. */
bool bp_memory_is_shared(const struct bp_bytebuf *buf);

/* Whether it lies in a region that other processes can map. */
static inline bool bp_kind_is_direct(uint32_t kind)
{
	return kind == BP_ALLOCATOR_POOLED_DIRECT || kind == BP_ALLOCATOR_UNPOOLED_DIRECT;
}

/* Where index 0 lies in the memory. */
static inline size_t bp_memory_offset(const struct bp_bytebuf *buf)
{
	return (size_t)(buf->data - (uint8_t *)buf->memory.data);
}
