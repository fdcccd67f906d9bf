/* Growth, for the calls that write. */
#pragma once

#include <bufpool/bytebuf.h>

/* bp_bytebuf_ensure_writable(), with the code address that leak tracking records. */
int bp_bytebuf_ensure_writable_from(struct bp_bytebuf *buf, size_t size, const void *site);
