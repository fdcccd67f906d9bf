/*
 * Named buffers, which live until they are removed. Include <bufpool.h> rather than this file.
 *
 * A name is 1 to BP_NAME_MAX bytes of any value but 0. No call needs the daemon. Putting and
 * removing give -EBUSY after 5 s if a stopped process is in the middle of changing the names.
 */
#ifndef BUFPOOL_NAME_H
#define BUFPOOL_NAME_H

#include <bufpool/channel.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BP_NAME_NO_REPLACE 1U /* -EEXIST if the name is taken */
#define BP_NAME_OWNED 4U /* the name is removed when this connection closes or its process dies */

/*
 * Moves one of the caller's references to the name; on failure the caller keeps it. A buffer that
 * had the name before is replaced in one step, and released.
 */
BP_EXPORT int bp_name_put(bp_pool *pool, const char *name, bp_handle handle, unsigned flags);

/* Takes one reference to the named buffer. -ENOENT if there is no such name. Never waits. */
BP_EXPORT int bp_name_get(bp_pool *pool, const char *name, struct bp_buf *buf);

/*
 * As bp_name_get(), but waits for the name to appear. `timeout_ms` and the errors of waiting are
 * those of <bufpool/endpoint.h>.
 */
BP_EXPORT int bp_name_wait(bp_pool *pool, const char *name, struct bp_buf *buf, int timeout_ms);

/* Removes the name, and drops its reference to the buffer. -ENOENT if there is no such name. */
BP_EXPORT int bp_name_remove(bp_pool *pool, const char *name);

/*
 * The callback of bp_name_list(). `name` is valid only until it returns. If it returns anything but
 * 0, the listing ends and bp_name_list() returns that value.
 */
typedef int bp_name_fn(void *context, const char *name, bp_handle handle, size_t size);

/* Calls `visit` for each name, in no order, holding no lock and taking no reference. */
BP_EXPORT int bp_name_list(bp_pool *pool, bp_name_fn *visit, void *context);

#ifdef __cplusplus
}
#endif

#endif
