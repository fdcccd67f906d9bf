/* Release calls for the rest of the library. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

/*
 * Releases an unshared buffer that is staged, such as a job's buffer. The state word of a staged
 * buffer holds other data in place of a reference count. `payload` is that data: the word's
 * BP_FORM_MASK and BP_VALUE_MASK bits. One compare-and-swap moves the buffer into the thread's
 * cache. Does nothing and returns false if the bits differ, or the cache has no room.
 */
bool bp_release_staged(bp_pool *pool, bp_handle handle, uint64_t payload);
