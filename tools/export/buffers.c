#include "tools/export/buffers.h"

#include "client/endpoint/parts.h"
#include "tools/cli/cli.h"

/* A new buffer with `bytes` bytes of `data`, and this size. */
static int copy_bytes(bp_pool *pool, const void *data, uint64_t bytes, uint64_t size,
		      struct bp_buf *copy)
{
	const int r = bp_alloc(pool, BP_MAX(bytes, 1), copy);

	if (r < 0)
		return r;
	memcpy(copy->data, data, bytes);
	copy->size = size;
	return bp_set_size(pool, copy->handle, size);
}

/*
 * Each part is a holder of its buffer, and whoever reads the parts must become one too. So parts
 * may use up only half of the holders that docs/guarantees.md allows a buffer.
 */
static bool has_too_many_uses(const bp_pool *pool, const struct bp_loaded_buffer *buffer)
{
	return buffer->n_uses > BP_MIN(bp_chunk_bytes(&pool->region) / 16, 65536) / 2;
}

/* A reference to a part's range, or to a copy of that range. */
static int take_part(const struct bp_loaded *loaded, bp_pool *pool,
		     const struct bp_loaded_part *part, bool copied, struct bp_buf *range)
{
	const struct bp_loaded_buffer *buffer = &loaded->buffers.items[part->buffer];
	const struct bp_buf *whole = &buffer->buf;

	*range = (struct bp_buf){ .handle = whole->handle,
				  .data = (char *)whole->data + part->offset,
				  .size = part->size };
	if (copied || has_too_many_uses(pool, buffer))
		return copy_bytes(pool, range->data, part->size, part->size, range);
	return bp_retain(pool, whole->handle, NULL);
}

static int try_attach(const struct bp_loaded *loaded, bp_pool *pool,
		      const struct bp_loaded_buffer *carrier, bool copied)
{
	static struct bp_buf ranges[BP_PARTS_MAX];
	const uint32_t n = (uint32_t)(carrier->end_part - carrier->first_part);
	uint32_t n_taken = 0;
	int r = 0;

	while (n_taken < n &&
	       (r = take_part(loaded, pool, &loaded->parts.items[carrier->first_part + n_taken],
			      copied, &ranges[n_taken])) == 0)
		n_taken++;
	if (r == 0)
		r = bp_parts_give(pool, carrier->buf.handle, ranges, n);
	while (r < 0 && n_taken > 0)
		bp_release(pool, ranges[--n_taken].handle);
	return r;
}

/* This process keeps its own reference to each part, in case the carrier must be copied later. */
static int attach(const struct bp_loaded *loaded, bp_pool *pool,
		  const struct bp_loaded_buffer *carrier)
{
	if (carrier->end_part == carrier->first_part)
		return 0;

	const int r = try_attach(loaded, pool, carrier, false);
	return r == -EOVERFLOW ? try_attach(loaded, pool, carrier, true) : r;
}

int bp_buffers_attach_parts(struct bp_loaded *loaded, bp_pool *pool)
{
	int r = 0;

	for (size_t i = 0; r == 0 && i < loaded->buffers.n; i++)
		r = attach(loaded, pool, &loaded->buffers.items[i]);
	if (r == 0)
		return EXIT_SUCCESS;
	return bp_cli_fail("cannot give a buffer its parts: %s",
			   r == -EOPNOTSUPP ? "they need a daemon of release 0.3 or later"
					    : bp_strerror(r));
}

/* The last use gets this process's own reference, so that a buffer with one use is not shared. */
static int try_use(bp_pool *pool, struct bp_loaded_buffer *buffer, bp_use_fn *use, void *context)
{
	const bool last = buffer->n_uses == 1;
	int r = last ? 0 : bp_retain(pool, buffer->buf.handle, NULL);

	if (r < 0)
		return r;
	r = use(&buffer->buf, context);
	if (r == 0)
		buffer->n_uses--;
	else if (!last)
		bp_release(pool, buffer->buf.handle);
	return r;
}

int bp_buffers_use(struct bp_loaded *loaded, bp_pool *pool, size_t number, bp_use_fn *use,
		   void *context)
{
	struct bp_loaded_buffer *buffer = &loaded->buffers.items[number];
	struct bp_buf copy;

	int r = try_use(pool, buffer, use, context);
	if (r != -EOVERFLOW)
		return r;
	r = copy_bytes(pool, buffer->buf.data, buffer->bytes, buffer->buf.size, &copy);
	if (r < 0)
		return r;
	bp_release(pool, buffer->buf.handle);
	buffer->buf = copy;
	r = attach(loaded, pool, buffer);
	return r < 0 ? r : try_use(pool, buffer, use, context);
}
