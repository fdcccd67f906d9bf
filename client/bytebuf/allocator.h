/* Allocation for other ByteBuf calls that make a new ByteBuf. */
#pragma once

#include <bufpool/bytebuf.h>

/* bp_bytebuf_alloc() without a maximum, with the code address that leak tracking records. */
int bp_bytebuf_alloc_from(const bp_allocator *allocator, size_t capacity, struct bp_bytebuf *buf,
			  const void *site);
