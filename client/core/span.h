/*
 * Spans: committed ranges of a pool, for rings that register them with the kernel. Not installed.
 *
 * A ring keeps the pages that it registered, whatever becomes of the file. If the daemon punches
 * out such a page and later commits its address again, a fixed read there succeeds, but its data
 * goes into the old page and is lost. And since registering a hole fills it, a span never includes
 * one.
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
	BP_SPAN_PUNCHED, /* still valid for its buffers, but pins pages that were punched */
	BP_SPAN_OUTDATED, /* some of its buffers are on new pages, which the ring lacks */
	BP_SPAN_GONE, /* every buffer that was in it has been released */
};

/*
 * Finds the committed range around offset `at`, within the same aligned 2^`shift` bytes. `at` must
 * lie in a buffer that the caller holds. False if the range should not be registered now.
 */
bool bp_span_find(const bp_pool *pool, size_t at, unsigned shift, struct bp_span *span);

/* What has become of a span since it was registered. A few loads if its chunk has not changed. */
enum bp_span_state bp_span_check(const bp_pool *pool, struct bp_span *span);

/* Whether buffers may lie on huge pages, either transparent ones or those of hugetlbfs. */
bool bp_span_may_be_huge(const bp_pool *pool);

/* Changes whenever memory goes back to the kernel, and so whenever a span may stop being whole. */
uint32_t bp_span_change_count(const bp_pool *pool);

/*
 * Call it after unregistering a span that was not BP_SPAN_WHOLE. It wakes the daemon, whose hole
 * punch may have been blocked by the pinned pages.
 */
void bp_span_unpinned(bp_pool *pool);
