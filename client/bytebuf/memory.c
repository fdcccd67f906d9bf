/*
 * Three kinds of memory are buffers of a pool, shared or private, which counts their references.
 * The fourth is a block from malloc(), with its count just before the bytes.
 */
#include "client/bytebuf/memory.h"

#include <assert.h>
#include <stdatomic.h>

#include "client/core/hooks.h"
#include "util/util.h"

enum {
	PLAIN_ALIGNMENT = 16,
	IO_ALIGNMENT = 4096, /* which a pool gives to each buffer of this size or more */
};

struct block {
	_Atomic size_t n_refs;
	void *start; /* for free() */
};
static_assert(sizeof(struct block) <= PLAIN_ALIGNMENT, "a block's header must fit its padding");

static struct block *block_of(const struct bp_buf *memory)
{
	return (struct block *)memory->data - 1;
}

static int block_alloc(size_t size, size_t alignment, struct bp_buf *memory)
{
	void *start = NULL;

	if (size > (size_t)PTRDIFF_MAX - alignment)
		return -E2BIG;
	if (posix_memalign(&start, alignment, alignment + size) != 0)
		return -ENOMEM;

	*memory = (struct bp_buf){ .data = (uint8_t *)start + alignment,
				   .size = size,
				   .capacity = size };
	atomic_init(&block_of(memory)->n_refs, 1);
	block_of(memory)->start = start;
	return 0;
}

int bp_memory_alloc(const struct bp_bytebuf *buf, size_t size, struct bp_buf *memory,
		    const void *site)
{
	const size_t alignment = buf->flags & BP_BYTEBUF_FOR_IO ? IO_ALIGNMENT : PLAIN_ALIGNMENT;

	switch (buf->kind) {
	case BP_ALLOCATOR_UNPOOLED_HEAP:
		return block_alloc(size, alignment, memory);
	case BP_ALLOCATOR_UNPOOLED_DIRECT:
		return bp_alloc_unpooled(buf->pool, BP_MAX(size, alignment), memory, site);
	default:
		return bp_alloc_from(buf->pool, BP_MAX(size, alignment), memory, site);
	}
}

int bp_memory_retain(const struct bp_bytebuf *buf, const void *site)
{
	if (buf->pool)
		return bp_retain_from(buf->pool, buf->memory.handle, NULL, site);
	atomic_fetch_add_explicit(&block_of(&buf->memory)->n_refs, 1, memory_order_relaxed);
	return 0;
}

int bp_memory_release(const struct bp_bytebuf *buf)
{
	if (buf->pool)
		return bp_release(buf->pool, buf->memory.handle);

	struct block *block = block_of(&buf->memory);

	/* Whoever frees the block, or finds itself alone with it, sees every holder's writes. */
	if (atomic_fetch_sub_explicit(&block->n_refs, 1, memory_order_acq_rel) == 1)
		free(block->start);
	return 0;
}

bool bp_memory_is_shared(const struct bp_bytebuf *buf)
{
	if (buf->pool)
		return !bp_pool_holds_alone(buf->pool, buf->memory.handle);
	return atomic_load_explicit(&block_of(&buf->memory)->n_refs, memory_order_acquire) > 1;
}
