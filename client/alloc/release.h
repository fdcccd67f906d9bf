/* Releasing for the layers above. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

/*
 * Releases an unshared buffer that is held in a special form, such as a job in hand, with one swap
 * straight into the thread's cache. `payload` is the form and value bits that its record must have.
 * False, and nothing is done, if it has others or the cache cannot take it.
 */
bool bp_release_staged(bp_pool *pool, bp_handle handle, uint64_t payload);
