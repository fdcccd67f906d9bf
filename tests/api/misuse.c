/* A program's mistakes: each gets its error and changes nothing. */
#include <string.h>

#include "tests/harness/fixture.h"

#define REFERENCES_MAX 1048575U

/* A subpage's slot, a cached run, a whole chunk and a huge buffer. */
static const size_t sizes[] = { 100, 2 * PAGE_BYTES, CHUNK_BYTES, CHUNK_BYTES + 1 };

static const struct bp_buf untouched = { .handle = 1, .size = 2, .capacity = 3 };

static void assert_unchanged(bp_pool *pool, const struct bp_stats *before)
{
	const struct bp_stats now = test_stats(pool);

	test_equal(now.live_buffers, before->live_buffers);
	test_equal(now.live_bytes, before->live_bytes);
	test_equal(now.cached_bytes, before->cached_bytes);
}

/* Every call that needs a reference must give `error`. */
static void assert_refused(bp_pool *pool, bp_channel *channel, bp_handle handle, int error)
{
	struct bp_buf buf = untouched;
	size_t n = 0;

	test_equal(bp_release(pool, handle), error);
	test_equal(bp_lookup(pool, handle, &buf), error);
	test_equal(bp_set_size(pool, handle, 1), error);
	test_equal(bp_send(channel, handle, 0), error);
	test_equal(bp_send_range(channel, handle, 0, 1, 0), error);
	test_equal(bp_send_batch(channel, &handle, 1, &n, 0), error);
	test_equal(bp_name_put(pool, "refused", handle, 0), error);
	if (error == -ESTALE)
		test_equal(bp_retain(pool, handle, &buf), error);

	test_equal(bp_recv(channel, &buf, 0), -EAGAIN);
	test_equal(bp_name_get(pool, "refused", &buf), -ENOENT);
	test_equal_bytes(&buf, &untouched, sizeof(buf));
}

POOL_TEST(test_released_and_reused_handles_are_stale)
{
	bp_channel *channel = open_channel(f->pool, "unused", 4);

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		const bp_handle old = alloc_filled(f->pool, sizes[i], 1).handle;

		test_ok(bp_release(f->pool, old));

		const struct bp_stats before = test_stats(f->pool);

		assert_refused(f->pool, channel, old, -ESTALE);
		assert_unchanged(f->pool, &before);

		const bp_handle next = alloc_filled(f->pool, sizes[i], 2).handle;

		assert_refused(f->pool, channel, old, -ESTALE);
		assert_whole(f->pool, next, 2);
		test_ok(bp_release(f->pool, next));
	}
}

POOL_TEST(test_handles_stay_stale_when_memory_is_returned_and_recut)
{
	static const size_t cuts[] = { 64, PAGE_BYTES, 2048, 64, 2 * CHUNK_BYTES, PAGE_BYTES, 64 };
	bp_handle old[BP_ARRAY_SIZE(cuts) * 200];
	size_t n_old = 0;

	for (size_t i = 0; i < 2 * BP_ARRAY_SIZE(cuts); i++) {
		struct hoard hoard = hoard_gather(f->pool, cuts[i % BP_ARRAY_SIZE(cuts)], 100);

		for (size_t j = 0; j < n_old; j++)
			test_equal(bp_retain(f->pool, old[j], NULL), -ESTALE);
		memcpy(&old[n_old], hoard.handles, hoard.n * sizeof(bp_handle));
		n_old += hoard.n;
		hoard_release(&hoard);
		test_ok(bp_trim(f->pool));
	}
}

static bool is_among(bp_handle handle, const bp_handle *handles, size_t n)
{
	for (size_t i = 0; i < n; i++)
		if (handles[i] == handle)
			return true;
	return false;
}

POOL_TEST(test_made_up_handles_are_stale)
{
	bp_channel *channel = open_channel(f->pool, "unused", 4);
	bp_handle live[BP_ARRAY_SIZE(sizes)];
	uint64_t random = test_seed();
	struct bp_handle_info info;

	for (size_t i = 0; i < BP_ARRAY_SIZE(live); i++)
		live[i] = alloc_filled(f->pool, sizes[i], i).handle;

	const struct bp_stats before = test_stats(f->pool);

	assert_refused(f->pool, channel, 0, -ESTALE);
	assert_refused(f->pool, channel, UINT64_MAX, -ESTALE);
	test_equal(bp_handle_decode(f->pool, 0, &info, sizeof(info)), -ESTALE);
	test_equal(bp_handle_decode(f->pool, UINT64_MAX, &info, sizeof(info)), -ESTALE);
	for (unsigned i = 0; i < 1000; i++)
		assert_refused(f->pool, channel, test_random(&random) >> i % 64, -ESTALE);

	/* Near misses: one or two bits away from a live handle. */
	for (size_t i = 0; i < BP_ARRAY_SIZE(live); i++)
		for (unsigned high = 0; high < 64; high++)
			for (unsigned low = 0; low <= high; low++) {
				const bp_handle near = live[i] ^ (1ULL << high | 1ULL << low);

				if (!is_among(near, live, BP_ARRAY_SIZE(live)))
					assert_refused(f->pool, channel, near, -ESTALE);
			}

	assert_unchanged(f->pool, &before);
	for (size_t i = 0; i < BP_ARRAY_SIZE(live); i++)
		assert_whole(f->pool, live[i], i);
}

POOL_TEST(test_references_of_others_are_out_of_reach)
{
	bp_channel *channel = open_channel(f->pool, "unused", 4);
	bp_channel *queue = open_channel(f->pool, "queue", 4);
	bp_pool *other = test_connect(f->daemon);

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		const bp_handle handle = alloc_filled(other, sizes[i], i).handle;

		assert_refused(f->pool, channel, handle, -EPERM);
		test_ok(bp_retain(f->pool, handle, NULL));
		test_ok(bp_release(other, handle));

		/* What it has given to a channel or a name is no longer the caller's. */
		test_ok(i % 2 ? bp_send(queue, handle, 0)
			      : bp_name_put(f->pool, "name", handle, 0));
		assert_refused(f->pool, channel, handle, -EPERM);
		assert_whole(other, handle, i);
	}
	bp_close(other);
}

static void retain_to_the_limit(bp_pool *pool, bp_handle handle, unsigned n_held)
{
	struct bp_buf buf = untouched;

	for (; n_held < REFERENCES_MAX; n_held++)
		test_ok(bp_retain(pool, handle, NULL));
	test_equal(bp_retain(pool, handle, &buf), -EOVERFLOW);
	test_equal_bytes(&buf, &untouched, sizeof(buf));
}

POOL_TEST(test_count_stops_at_its_limit)
{
	bp_pool *other = test_connect(f->daemon);
	const bp_handle handle = alloc_filled(f->pool, 100, 1).handle;

	/* The limit is each connection's own. */
	retain_to_the_limit(f->pool, handle, 1);
	retain_to_the_limit(other, handle, 0);
	bp_close(other);
	for (unsigned i = 0; i < REFERENCES_MAX; i++)
		test_ok(bp_release(f->pool, handle));
	test_equal(bp_release(f->pool, handle), -ESTALE);
}

POOL_TEST(test_impossible_sizes_are_refused)
{
	static const size_t too_large[] = { POOL_BYTES + 1, 4 * BP_GIB,	     4 * BP_GIB + 16,
					    SIZE_MAX / 2,   SIZE_MAX - 4096, SIZE_MAX };
	struct bp_buf buf = untouched;

	fill_caches(f->pool);

	const struct bp_stats before = test_stats(f->pool);

	test_equal(bp_alloc(f->pool, 0, &buf), -EINVAL);
	test_equal(bp_alloc_zeroed(f->pool, 0, &buf), -EINVAL);
	for (size_t i = 0; i < BP_ARRAY_SIZE(too_large); i++) {
		test_equal(bp_alloc(f->pool, too_large[i], &buf), -E2BIG);
		test_equal(bp_alloc_zeroed(f->pool, too_large[i], &buf), -E2BIG);
	}
	test_equal_bytes(&buf, &untouched, sizeof(buf));
	assert_unchanged(f->pool, &before);
	test_ok(bp_alloc(f->pool, POOL_BYTES, &buf));
}

POOL_TEST(test_null_arguments_are_refused)
{
	bp_channel *channel = open_channel(f->pool, "one", 1);
	const bp_handle handle = alloc_number(f->pool, 1);
	struct bp_handle_info info;
	struct bp_stats stats;
	struct bp_buf buf;
	size_t n = 0;
	int fd = -1;

	/* With a message waiting and the cache warm, nothing else could make these fail. */
	test_ok(send_number(f->pool, channel, 2, 0));
	test_ok(bp_name_put(f->pool, "name", alloc_number(f->pool, 3), 0));
	test_ok(bp_release(f->pool, alloc_number(f->pool, 4)));

	const int results[] = {
		bp_alloc(NULL, 8, &buf),
		bp_alloc(f->pool, 8, NULL),
		bp_alloc_zeroed(NULL, 8, &buf),
		bp_alloc_zeroed(f->pool, 8, NULL),
		bp_retain(NULL, handle, &buf),
		bp_release(NULL, handle),
		bp_lookup(NULL, handle, &buf),
		bp_lookup(f->pool, handle, NULL),
		bp_set_size(NULL, handle, 1),
		bp_handle_decode(NULL, handle, &info, sizeof(info)),
		bp_handle_decode(f->pool, handle, NULL, sizeof(info)),
		bp_handle_decode(f->pool, handle, &info, 0),
		bp_get_stats(NULL, &stats, sizeof(stats)),
		bp_get_stats(f->pool, NULL, sizeof(stats)),
		bp_get_stats(f->pool, &stats, 0),
		bp_trim(NULL),
		bp_channel_open(NULL, "one", 1, &channel),
		bp_channel_open(f->pool, NULL, 1, &channel),
		bp_channel_open(f->pool, "one", 1, NULL),
		bp_channel_remove(NULL, "one"),
		bp_channel_remove(f->pool, NULL),
		bp_send(NULL, handle, 0),
		bp_send_range(NULL, handle, 0, 1, 0),
		bp_send_batch(NULL, &handle, 1, &n, 0),
		bp_send_batch(channel, NULL, 1, &n, 0),
		bp_send_batch(channel, &handle, 1, NULL, 0),
		bp_recv(NULL, &buf, 0),
		bp_recv(channel, NULL, 0),
		bp_recv_batch(NULL, &buf, 1, &n, 0),
		bp_recv_batch(channel, NULL, 1, &n, 0),
		bp_recv_batch(channel, &buf, 1, NULL, 0),
		bp_channel_fd(NULL, BP_CHANNEL_MESSAGE, &fd),
		bp_channel_fd(channel, BP_CHANNEL_MESSAGE, NULL),
		bp_name_put(NULL, "name", handle, 0),
		bp_name_put(f->pool, NULL, handle, 0),
		bp_name_get(NULL, "name", &buf),
		bp_name_get(f->pool, NULL, &buf),
		bp_name_get(f->pool, "name", NULL),
		bp_name_remove(NULL, "name"),
		bp_name_remove(f->pool, NULL),
		bp_name_list(f->pool, NULL, NULL),
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(results); i++)
		if (results[i] != -EINVAL)
			test_fail("call %zu gave %d", i, results[i]);
	bp_channel_close(NULL);
	test_equal(recv_number(f->pool, channel, 0), 2);
	test_ok(bp_release(f->pool, handle));
	test_equal(test_stats(f->pool).live_buffers, 1);
}
