/*
 * A span is a committed range of the pool that a ring registers with io_uring.
 *
 * Registering pins the pages, and the ring keeps them even if the daemon punches them out of the
 * file. If the daemon later commits the same addresses again, they get new pages. A read into the
 * registered buffer then succeeds, but its data goes into the old pages and is lost. So a ring must
 * check that its spans are still current.
 *
 * A span never includes a hole, because registering the hole would fill it with pages.
 */
#pragma once

#include "client/core/hooks.h"

struct bp_span {
	size_t start; /* from the start of the pool's data */
	uint32_t bytes;
	uint32_t epoch; /* the chunk's epoch; never 0 */
	uint32_t commit_epoch;
	uint32_t n_recommits;
};

enum bp_span_state {
	BP_SPAN_WHOLE,
	BP_SPAN_PUNCHED, /* usable, but it pins free pages that the daemon wants to give back */
	BP_SPAN_OUTDATED, /* some of its addresses have new pages, which are not registered */
	BP_SPAN_GONE, /* every buffer that was in it has been released */
};

/*
 * Finds the committed range around offset `at`. The range stays inside the aligned window of
 * 2^`shift` bytes that contains `at`. `at` must lie in a buffer that the caller holds. False if the
 * range should not be registered now.
 */
bool bp_span_find(const bp_pool *pool, size_t at, unsigned shift, struct bp_span *span);

/* Checks whether a registered span is still current. This is cheap if its chunk is unchanged. */
enum bp_span_state bp_span_check(const bp_pool *pool, struct bp_span *span);

/* Whether buffers may lie on huge pages, either transparent ones or those of hugetlbfs. */
bool bp_span_may_be_huge(const bp_pool *pool);

/*
 * A count that changes whenever the pool gives memory back to the kernel. Spans need checking again
 * only after it has changed.
 */
uint32_t bp_span_change_count(const bp_pool *pool);

/*
 * Call this after unregistering a span that was not BP_SPAN_WHOLE. The span's pinned pages may have
 * kept the daemon from punching a hole, so this wakes the daemon to try again.
 */
void bp_span_unpinned(bp_pool *pool);
