/* Internal calls on an existing buffer, which other parts of the library use. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

/* As bp_retain(). `site` is the caller's code address, which the leak tracker records. */
int bp_retain_from(bp_pool *pool, bp_handle handle, struct bp_buf *buf, const void *site);

/* Whether the caller's one reference is the only one to this buffer. May err towards false. */
bool bp_pool_holds_alone(bp_pool *pool, bp_handle handle);
