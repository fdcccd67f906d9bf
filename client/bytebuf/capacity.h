/* Growing a ByteBuf, for the library's calls that write to one. */
#pragma once

#include <bufpool/bytebuf.h>

/* bp_bytebuf_ensure_writable() and _write_bytes(). `site` is the call site, for leak tracking. */
int bp_bytebuf_ensure_writable_from(struct bp_bytebuf *buf, size_t size, const void *site);
int bp_bytebuf_append(struct bp_bytebuf *buf, const void *bytes, size_t size, const void *site);
