/*
 * Tells AddressSanitizer, valgrind's memcheck and ThreadSanitizer which buffers a connection holds.
 * To them the region is one valid mapping, and the library's atomic operations are invisible.
 *
 * Every path on which the program gains or gives up a reference follows two rules:
 *
 * 1. bp_checker_gain() comes AFTER the reference is the connection's, and before anyone, the
 * library included, touches the bytes. 2. bp_checker_give() comes BEFORE the step that drops or
 * passes the reference, since another thread may own the buffer right after that step. If the step
 * fails, bp_checker_undo().
 *
 * There is one call for each reference. The fast paths need neither call, because a connection
 * under a checker never takes them.
 */
#pragma once

#include "client/core/pool.h"

/*
 * Sets pool->checker if the process runs under AddressSanitizer, memcheck or ThreadSanitizer.
 * -EINVAL for a bad $BUFPOOL_CHECKERS.
 */
int bp_checker_start(bp_pool *pool);

/*
 * Removes the connection's poison, and frees its checker. Call it before the region is unmapped, or
 * in the child of a fork, which has lost the mapping. Otherwise the poison would stay on addresses
 * that get reused.
 */
void bp_checker_stop(bp_pool *pool);

/*
 * Whether an allocation should skip this cached buffer. A memory checker misses a bad access that
 * lands in a buffer which the connection holds. So an allocation skips a buffer that was just
 * released, or that borders on a held one. The buffer stays marked as cached, in no bin, until the
 * next reclaim.
 */
bool bp_checker_avoids(bp_pool *pool, const void *data, size_t capacity);
#define BP_CHECKER_PASSES_MAX 8U /* the most buffers that one allocation skips */

void bp_checker_note_gain(bp_pool *pool, bp_handle handle);
bool bp_checker_note_give(bp_pool *pool, bp_handle handle);
void bp_checker_note_alone(bp_pool *pool, bp_handle handle);

static inline void bp_checker_gain(bp_pool *pool, bp_handle handle)
{
	if (bp_unlikely(pool->checker))
		bp_checker_note_gain(pool, handle);
}

/*
 * Call it before giving up a reference. The handle need not be valid. If giving it up then fails,
 * pass the result to bp_checker_undo().
 */
static inline bool bp_checker_give(bp_pool *pool, bp_handle handle)
{
	return bp_unlikely(pool->checker) && bp_checker_note_give(pool, handle);
}

static inline void bp_checker_undo(bp_pool *pool, bp_handle handle, bool given)
{
	if (bp_unlikely(given))
		bp_checker_note_gain(pool, handle);
}

/*
 * Call it on finding that all other holders have released the buffer. It tells ThreadSanitizer that
 * their reads happened before the caller's coming writes.
 */
static inline void bp_checker_alone(bp_pool *pool, bp_handle handle)
{
	if (bp_unlikely(pool->checker))
		bp_checker_note_alone(pool, handle);
}
