/* Checking and filling what callers pass in. */
#pragma once

#include <string.h>

#include "client/core/pool.h"
#include "shm/region/buffer.h"

static inline void bp_output_buf(struct bp_buf *buf, const struct bp_region *region, uint64_t index)
{
	const struct bp_buffer buffer = bp_buffer_describe(region, index);

	*buf = (struct bp_buf){ buffer.handle, buffer.data, buffer.size, buffer.capacity };
}

/* Makes it describe a part of the buffer. A damaged range is cut to fit. */
static inline void bp_narrow_buf(struct bp_buf *buf, uint64_t offset, uint64_t size)
{
	offset = BP_MIN(offset, buf->capacity);
	buf->data = (uint8_t *)buf->data + offset;
	buf->capacity -= offset;
	buf->size = BP_MIN(size, buf->capacity);
}

/* The same rules hold for the names of channels and of buffers. */
static inline int bp_pool_check_name(const bp_pool *pool, const char *name)
{
	const int r = bp_pool_check(pool);

	if (r < 0)
		return r;
	if (!name || !name[0])
		return -EINVAL;
	return strnlen(name, BP_NAME_BYTES) < BP_NAME_BYTES ? 0 : -ENAMETOOLONG;
}
