#include "tests/memory/common.h"

uint64_t committed_bytes(bp_pool *pool)
{
	return test_stats(pool).committed_bytes;
}

uint64_t n_commits(const bp_pool *pool)
{
	return atomic_load(&pool->region.header->counters.n_commits);
}

void assert_survivors_whole(const struct hoard *hoard)
{
	for (size_t i = 0; i < hoard->n; i++)
		assert_whole(hoard->pool, hoard->handles[i], i);
}

static struct hoard gather_all(bp_pool *pool, size_t size)
{
	const struct hoard hoard =
		hoard_gather(pool, size, pool->region.identity.shape.budget_bytes / size + 1);

	test_equal(hoard.error, -ENOMEM);
	return hoard;
}

struct hoard burst(bp_pool *pool, size_t n)
{
	struct hoard hoard = gather_all(pool, SURVIVOR_BYTES);

	thin_out(&hoard, n);
	return hoard;
}

size_t count_grants(bp_pool *pool, size_t size)
{
	struct hoard hoard = gather_all(pool, size);
	const size_t n = hoard.n;

	hoard_release(&hoard);
	return n;
}
