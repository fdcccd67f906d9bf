/* Releasing for the layers above. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

/*
 * Releases an unshared buffer whose record has this staged payload, with one swap and not two.
 * False, and nothing is done, if it has another or cannot go straight into the thread's cache.
 */
bool bp_release_staged(bp_pool *pool, bp_handle handle, uint64_t payload);
