/* A region in private memory, for the tests of shm/. */
#pragma once

#include "shm/audit/audit.h"
#include "shm/manage/private.h"
#include "shm/share/walk.h"
#include "tests/harness/harness.h"

struct fixture {
	struct bp_region region;
	struct bp_committer committer;
};

static inline void fixture_init(struct fixture *f, enum bp_policy policy, uint32_t page_bytes,
				uint32_t max_order, uint32_t n_chunks)
{
	const struct bp_shape shape = { (uint64_t)n_chunks * page_bytes << max_order, page_bytes,
					max_order, 1, policy };

	test_ok(bp_private_init(&f->region, &f->committer, &shape));
}

static inline void assert_sound(struct fixture *f)
{
	test_equal(bp_audit(&f->region, test_show_fault, NULL), 0);
}

static inline struct bp_buffer must_alloc(struct fixture *f, uint64_t size)
{
	struct bp_buffer buffer = { 0 };

	test_ok(bp_private_alloc(&f->committer, size, &buffer));
	return buffer;
}

static inline struct bp_totals totals_of(const struct fixture *f)
{
	struct bp_totals totals;

	bp_walk_totals(&f->region, &totals);
	return totals;
}
