/* An allocator: a kind, and the pools that new ByteBufs of that kind and for I/O come from. */
#include <string.h>

#include "client/bytebuf/memory.h"
#include "client/core/hooks.h"
#include "util/sized.h"

#define DEFAULT_HEAP_BYTES BP_GIB

struct bp_allocator {
	enum bp_allocator_kind kind;
	bp_pool *pool; /* of its own kind: `shared`, a private one that it owns, or NULL */
	bp_pool *shared; /* the caller's connection, or NULL */
};

static int open_heap(const struct bp_allocator_options *options, bp_pool **heap)
{
	return bp_pool_new_private(options->heap_bytes ? options->heap_bytes : DEFAULT_HEAP_BYTES,
				   heap);
}

int bp_allocator_open(bp_pool *pool, enum bp_allocator_kind kind,
		      const struct bp_allocator_options *options, size_t options_size,
		      bp_allocator **allocator)
{
	struct bp_allocator_options chosen;
	int r = bp_sized_read(&chosen, sizeof(chosen), options, options_size);

	if (r < 0)
		return r;
	if (!allocator || kind < BP_ALLOCATOR_POOLED_DIRECT || kind > BP_ALLOCATOR_UNPOOLED_HEAP)
		return -EINVAL;
	if (pool || bp_kind_is_direct(kind)) {
		r = bp_pool_usable(pool);
		if (r < 0)
			return r;
	}

	bp_allocator *made = malloc(sizeof(*made));

	if (!made)
		return -ENOMEM;
	*made = (struct bp_allocator){ .kind = kind, .shared = pool };
	if (bp_kind_is_direct(kind))
		made->pool = pool;
	else if (kind == BP_ALLOCATOR_POOLED_HEAP)
		r = open_heap(&chosen, &made->pool);
	if (r < 0) {
		free(made);
		return r;
	}
	*allocator = made;
	return 0;
}

void bp_allocator_close(bp_allocator *allocator)
{
	if (allocator && allocator->kind == BP_ALLOCATOR_POOLED_HEAP)
		bp_close(allocator->pool);
	free(allocator);
}

int bp_allocator_get_stats(bp_allocator *allocator, struct bp_stats *stats, size_t stats_size)
{
	if (!allocator)
		return -EINVAL;
	return allocator->pool ? bp_get_stats(allocator->pool, stats, stats_size) : -EOPNOTSUPP;
}

static int alloc(const bp_allocator *allocator, size_t capacity, size_t max_capacity,
		 unsigned flags, bool for_io, struct bp_bytebuf *buf, const void *site)
{
	if (!allocator || !buf || max_capacity == 0 || capacity > max_capacity ||
	    flags & ~BP_BYTEBUF_ZEROED)
		return -EINVAL;

	/* Only a shared pool's buffers are registered, and pooled ones stay so between uses. */
	const bool registered = for_io && allocator->shared;
	struct bp_bytebuf made = {
		.capacity = capacity,
		.max_capacity = max_capacity,
		.kind = registered ? BP_ALLOCATOR_POOLED_DIRECT : allocator->kind,
		.flags = for_io ? flags | BP_BYTEBUF_FOR_IO : flags,
		.pool = registered ? allocator->shared : allocator->pool,
		.n_refs = 1,
	};
	struct bp_buf memory;
	const int r = bp_memory_alloc(&made, capacity, &memory, site);

	if (r < 0)
		return r;
	made.memory = memory;
	made.data = memory.data;
	if (flags & BP_BYTEBUF_ZEROED)
		memset(made.data, 0, capacity);
	*buf = made;
	return 0;
}

int bp_bytebuf_alloc(bp_allocator *allocator, size_t capacity, size_t max_capacity, unsigned flags,
		     struct bp_bytebuf *buf)
{
	return alloc(allocator, capacity, max_capacity, flags, false, buf, BP_CALL_SITE);
}

int bp_bytebuf_alloc_io(bp_allocator *allocator, size_t capacity, size_t max_capacity,
			unsigned flags, struct bp_bytebuf *buf)
{
	return alloc(allocator, capacity, max_capacity, flags, true, buf, BP_CALL_SITE);
}
