/* Release calls for the rest of the library. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

/*
 * Releases an unshared buffer that is held in a special form, such as a job, with one
 * compare-and-swap straight into the thread's cache. `payload` is the form and value bits that its
 * state word must have. False, and nothing is done, if the bits differ or the cache has no room.
 */
bool bp_release_staged(bp_pool *pool, bp_handle handle, uint64_t payload);
