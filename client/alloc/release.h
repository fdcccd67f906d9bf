/* Release calls for the rest of the library. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

/*
 * Releases an unshared buffer whose state word has something other than a count of references, as a
 * job's has. One compare-and-swap moves it straight into the thread's cache. `payload` is what the
 * word's BP_FORM_MASK and BP_VALUE_MASK bits must be. False, and nothing is done, if the bits
 * differ or the cache has no room.
 */
bool bp_release_staged(bp_pool *pool, bp_handle handle, uint64_t payload);
