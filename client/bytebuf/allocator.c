/*
 * Allocators, which make ByteBufs of one kind: pooled or unpooled, in shared ("direct") or private
 * ("heap") memory. ByteBufs for I/O come from the shared pool instead, if the allocator has one.
 */
#include "client/bytebuf/allocator.h"

#include <strings.h>

#include "client/bytebuf/memory.h"
#include "client/connect/connect.h"
#include "client/core/hooks.h"
#include "util/sized.h"

#define DEFAULT_HEAP_BYTES BP_GIB

struct bp_allocator {
	enum bp_allocator_kind kind;
	/*
	 * Where ByteBufs that are not for I/O come from. It is `shared` for the direct kinds, a
	 * private pool for the pooled heap, and NULL for the unpooled heap.
	 */
	bp_pool *pool;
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

/*
 * The allocator kind that $BUFPOOL_ALLOCATOR names. 0 if the name is unknown, or if that kind needs
 * a pool and there is none.
 */
static enum bp_allocator_kind default_kind(bool has_pool)
{
	static const struct {
		const char *name;
		enum bp_allocator_kind with_pool, without_pool;
	} choices[] = {
		{ "pooled", BP_ALLOCATOR_POOLED_DIRECT, BP_ALLOCATOR_POOLED_HEAP },
		{ "unpooled", BP_ALLOCATOR_UNPOOLED_DIRECT, BP_ALLOCATOR_UNPOOLED_HEAP },
		{ "pooled-direct", BP_ALLOCATOR_POOLED_DIRECT, 0 },
		{ "unpooled-direct", BP_ALLOCATOR_UNPOOLED_DIRECT, 0 },
		{ "pooled-heap", BP_ALLOCATOR_POOLED_HEAP, BP_ALLOCATOR_POOLED_HEAP },
		{ "unpooled-heap", BP_ALLOCATOR_UNPOOLED_HEAP, BP_ALLOCATOR_UNPOOLED_HEAP },
	};
	const char *setting = secure_getenv("BUFPOOL_ALLOCATOR");
	const char *name = setting && *setting ? setting : "pooled";

	for (size_t i = 0; i < BP_ARRAY_SIZE(choices); i++)
		if (strcasecmp(name, choices[i].name) == 0)
			return has_pool ? choices[i].with_pool : choices[i].without_pool;
	return 0;
}

int bp_allocator_open_default(bp_pool *pool, const struct bp_allocator_options *options,
			      size_t options_size, bp_allocator **allocator)
{
	return bp_allocator_open(pool, default_kind(pool != NULL), options, options_size,
				 allocator);
}

int bp_allocator_get_kind(const bp_allocator *allocator, enum bp_allocator_kind *kind)
{
	if (!allocator || !kind)
		return -EINVAL;
	*kind = allocator->kind;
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

static bp_always_inline int alloc(const bp_allocator *allocator, size_t capacity,
				  size_t max_capacity, unsigned flags, bool for_io,
				  struct bp_bytebuf *buf, const void *site)
{
	if (!allocator || !buf || max_capacity == 0 || capacity > max_capacity ||
	    flags & ~BP_BYTEBUF_ZEROED)
		return -EINVAL;

	/*
	 * A buffer for I/O comes from the daemon's arenas if the allocator has a connection,
	 * whatever the allocator's kind. Only that memory stays registered with io_uring between
	 * uses.
	 */
	const bool registered = for_io && allocator->shared;

	return bp_memory_new_bytebuf(registered ? allocator->shared : allocator->pool,
				     registered ? BP_ALLOCATOR_POOLED_DIRECT : allocator->kind,
				     for_io ? flags | BP_BYTEBUF_FOR_IO : flags, capacity,
				     max_capacity, buf, site);
}

int bp_bytebuf_alloc_from(const bp_allocator *allocator, size_t capacity, struct bp_bytebuf *buf,
			  const void *site)
{
	return alloc(allocator, capacity, BP_BYTEBUF_UNLIMITED, 0, false, buf, site);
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
