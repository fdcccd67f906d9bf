/* The limit on the bytes that one connection holds. */
#include "tests/harness/fixture.h"

#define QUOTA_BYTES BP_MIB

static int setup(void **state)
{
	if (fixture_setup(state) < 0)
		return -1;

	struct fixture *f = *state;

	fixture_start(f, "--size", "16M", "--max-order", "6", "--quota", "1M");
	return 0;
}

#define QUOTA_TEST(name) TEST_CASE(name, setup, fixture_teardown, struct fixture *f)

/* Asserts that exactly `bytes` more can be had in buffers of `size`. */
static void assert_allowance(bp_pool *pool, size_t size, size_t bytes)
{
	struct hoard hoard = hoard_gather(pool, size, bytes / size + 1);

	hoard_release(&hoard);
	test_equal(hoard.n, bytes / size);
	test_equal(hoard.error, -EDQUOT);
}

QUOTA_TEST(test_quota_is_exact_and_ignores_caches)
{
	struct bp_buf buf;

	test_equal(bp_alloc(f->pool, QUOTA_BYTES + 1, &buf), -EDQUOT);
	test_equal(bp_alloc(f->pool, SIZE_MAX, &buf), -E2BIG);
	for (size_t size = 64; size <= QUOTA_BYTES; size *= 4) {
		fill_caches(f->pool);
		assert_allowance(f->pool, size, QUOTA_BYTES);
	}
}

QUOTA_TEST(test_each_connection_has_its_own)
{
	bp_pool *other = test_connect(f->daemon);

	alloc_filled(other, QUOTA_BYTES, 0);
	assert_allowance(other, 16, 0);
	assert_allowance(f->pool, PAGE_BYTES, QUOTA_BYTES);
	bp_close(other);

	/* It probably has the same slot, but none of the charge. */
	other = test_connect(f->daemon);
	assert_allowance(other, PAGE_BYTES, QUOTA_BYTES);
	bp_close(other);
}

QUOTA_TEST(test_charge_follows_the_reference)
{
	const size_t quarter = QUOTA_BYTES / 4;
	bp_pool *other = test_connect(f->daemon);
	struct bp_buf buf = alloc_filled(f->pool, quarter, 0);

	test_ok(bp_retain(f->pool, buf.handle, NULL));
	assert_allowance(f->pool, quarter, 3 * quarter);
	test_ok(bp_release(f->pool, buf.handle));

	test_ok(bp_send(open_channel(f->pool, "pass", 1), buf.handle, 0));
	assert_allowance(f->pool, quarter, QUOTA_BYTES);
	test_ok(bp_recv(open_channel(other, "pass", 1), &buf, 0));
	assert_allowance(other, quarter, 3 * quarter);

	test_ok(bp_name_put(other, "name", buf.handle, 0));
	assert_allowance(other, quarter, QUOTA_BYTES);
	test_ok(bp_name_get(f->pool, "name", &buf));
	assert_allowance(f->pool, quarter, 3 * quarter);
	test_ok(bp_name_remove(other, "name"));
	test_ok(bp_release(f->pool, buf.handle));
	assert_allowance(f->pool, quarter, QUOTA_BYTES);
	assert_allowance(other, quarter, QUOTA_BYTES);
	bp_close(other);
}

QUOTA_TEST(test_receiving_goes_on_over_the_quota)
{
	bp_channel *channel = open_channel(f->pool, "pass", 2);
	struct bp_buf bufs[2];

	for (size_t i = 0; i < 2; i++)
		test_ok(bp_send(channel, alloc_filled(f->pool, QUOTA_BYTES, 0).handle, 0));
	for (size_t i = 0; i < 2; i++)
		test_ok(bp_recv(channel, &bufs[i], 0));
	for (size_t i = 0; i < 2; i++) {
		assert_allowance(f->pool, 16, 0);
		test_ok(bp_release(f->pool, bufs[i].handle));
	}
	assert_allowance(f->pool, PAGE_BYTES, QUOTA_BYTES);
}
