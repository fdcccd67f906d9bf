/* The library's calls that nearly every test makes. */
#include <inttypes.h>
#include <stdio.h>

#include "tests/harness/internal.h"

bp_pool *test_connect(const struct test_daemon *daemon)
{
	bp_pool *pool = NULL;
	const int r = bp_connect(daemon->socket, &pool);

	if (r < 0)
		test_fail("cannot connect to %s: %s", daemon->socket, bp_strerror(r));
	return pool;
}

struct bp_stats test_stats(bp_pool *pool)
{
	struct bp_stats stats;
	const int r = bp_get_stats(pool, &stats, sizeof(stats));

	if (r < 0)
		test_fail("cannot get the pool's figures: %s", bp_strerror(r));
	return stats;
}

void test_await_live(bp_pool *pool, uint64_t n_buffers)
{
	uint64_t n_live;

	for (unsigned tries = 0; (n_live = test_stats(pool).live_buffers) != n_buffers; tries++) {
		char condition[96];

		(void)snprintf(condition, sizeof(condition),
			       "%" PRIu64 " live buffers (there are %" PRIu64 ")", n_buffers,
			       n_live);
		test_pause(tries, condition);
	}
}
