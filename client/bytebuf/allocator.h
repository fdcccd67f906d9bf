/* Allocation for other ByteBuf calls that make a new ByteBuf. */
#pragma once

#include <bufpool/bytebuf.h>

/* bp_bytebuf_alloc() with no maximum capacity. `site` is the call site, for leak tracking. */
int bp_bytebuf_alloc_from(const bp_allocator *allocator, size_t capacity, struct bp_bytebuf *buf,
			  const void *site);
