/* Checking and filling what callers pass in. */
#pragma once

#include <string.h>

#include "client/pool.h"
#include "shm/buffer.h"

/* An older caller gets the fields that it knows; a newer one gets zeroes in those that we do not.
 */
static inline int bp_output_struct(void *to, size_t to_size, const void *from, size_t from_size)
{
	if (!to || to_size == 0)
		return -EINVAL;
	memset(to, 0, to_size);
	memcpy(to, from, BP_MIN(to_size, from_size));
	return 0;
}

static inline void bp_output_buf(struct bp_buf *buf, const struct bp_region *region, uint64_t index)
{
	const struct bp_buffer buffer = bp_buffer_describe(region, index);

	*buf = (struct bp_buf){ buffer.handle, buffer.data, buffer.size, buffer.capacity };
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
