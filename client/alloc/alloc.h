/* Allocation calls for the rest of the library. `site` is the code address for leak tracking. */
#pragma once

#include <bufpool/pool.h>

struct bp_retry;

int bp_alloc_from(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site);

/* Returns 0 while a wait for room should go on, and otherwise the error with which it ends. */
typedef int bp_reason_to_stop_fn(void *context);

/* `reason_to_stop` may be NULL. */
int bp_alloc_wait_from(bp_pool *pool, size_t size, struct bp_buf *buf, int timeout_ms,
		       bp_reason_to_stop_fn *reason_to_stop, void *context, const void *site);

/*
 * As bp_alloc_from(), for a caller that will try again: it gives up where bp_alloc_from() would
 * keep waiting for a locked arena. See struct bp_retry in refill.h.
 */
int bp_alloc_try(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site,
		 struct bp_retry *retry);

/* As bp_alloc_from(), but the buffer has pages of its own that go back to the kernel on release. */
int bp_alloc_unpooled(bp_pool *pool, size_t size, struct bp_buf *buf, const void *site);
