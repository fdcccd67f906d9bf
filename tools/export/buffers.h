/*
 * Hands out references to the buffers that load.c has read. A pool with smaller chunks than the
 * exported one allows a buffer fewer holders. Those that are too many then get a copy.
 */
#pragma once

#include "tools/export/load.h"

/* Gives each buffer its parts. Call it before any use. Says why it fails, and returns a status. */
int bp_buffers_attach_parts(struct bp_loaded *loaded, bp_pool *pool);

/* One use of a buffer, which moves one reference if it returns 0. */
typedef int bp_use_fn(const struct bp_buf *buf, void *context);

/* Returns 0 or a negative errno. */
int bp_buffers_use(struct bp_loaded *loaded, bp_pool *pool, size_t number, bp_use_fn *use,
		   void *context);
