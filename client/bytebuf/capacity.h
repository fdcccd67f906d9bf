/* Growth, for the calls that write. */
#pragma once

#include <bufpool/bytebuf.h>

/* bp_bytebuf_ensure_writable() and _write_bytes(), with the address that leak tracking records. */
int bp_bytebuf_ensure_writable_from(struct bp_bytebuf *buf, size_t size, const void *site);
int bp_bytebuf_append(struct bp_bytebuf *buf, const void *bytes, size_t size, const void *site);
