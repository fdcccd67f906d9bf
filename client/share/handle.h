/* Calls on an existing buffer, for the rest of the library. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

/* bp_retain(), with the code address that leak tracking records. */
int bp_retain_from(bp_pool *pool, bp_handle handle, struct bp_buf *buf, const void *site);

/* Whether the caller's one reference is the only one to this buffer. May err towards false. */
bool bp_pool_holds_alone(bp_pool *pool, bp_handle handle);
