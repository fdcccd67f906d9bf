/* Setting the size of a buffer that has come from a topic. */
#include "tests/harness/fixture.h"
#include "tests/harness/numbers.h"

POOL_TEST(test_a_subscriber_cannot_resize_what_others_are_to_see)
{
	bp_pool *pools[] = { test_connect(f->daemon), test_connect(f->daemon) };
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER);
	bp_endpoint *first = OPEN(pools[0], "t", BP_SUBSCRIBER);

	/* The second subscriber shares the first one's connection, and then has its own. */
	for (unsigned i = 0; i < 2; i++) {
		bp_endpoint *second = OPEN(pools[i], "t", BP_SUBSCRIBER);

		test_ok(put(f->pool, publisher, 2, 0));

		const bp_handle handle = take(first).buf.handle;
		test_equal(bp_set_size(pools[0], handle, 3), -EBUSY);

		const struct bp_msg msg = take(second);
		test_equal(bp_set_size(pools[0], handle, 3), -EBUSY);
		test_ok(bp_set_size(pools[0], handle, msg.buf.size));
		test_equal(finish(pools[i], second, &msg), 2);

		/* Now nobody else has it. */
		struct bp_buf buf;
		test_ok(bp_set_size(pools[0], handle, 3));
		test_ok(bp_lookup(pools[0], handle, &buf));
		test_equal(buf.size, 3);
		test_ok(bp_release(pools[0], handle));
		bp_endpoint_close(second);
	}
	bp_close(pools[0]);
	bp_close(pools[1]);
}

POOL_TEST(test_a_topics_history_keeps_its_size)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .history = 1);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER);

	test_ok(put(f->pool, publisher, 2, 0));
	test_equal(bp_set_size(f->pool, take(subscriber).buf.handle, 3), -EBUSY);
	test_equal(get(f->pool, OPEN(f->pool, "t", BP_SUBSCRIBER, .replay = 1)), 2);
}

POOL_TEST(test_a_buffer_that_is_shared_in_other_ways_can_be_resized)
{
	bp_pool *other = test_connect(f->daemon);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER);

	/* The buffer's record has served a topic's message before. */
	test_ok(put(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 2, 0));
	test_equal(get(f->pool, subscriber), 2);

	const bp_handle handle = alloc_number(f->pool, 1);
	test_ok(bp_retain(other, handle, NULL));
	test_ok(bp_set_size(other, handle, 3));
	test_ok(bp_set_size(f->pool, handle, 4));
	bp_close(other);
}

POOL_TEST(test_a_connection_that_has_never_subscribed_is_not_refused)
{
	bp_pool *other = test_connect(f->daemon);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER);

	test_ok(put(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 2, 0));

	const bp_handle handle = take(subscriber).buf.handle;
	test_ok(bp_retain(other, handle, NULL));
	test_ok(bp_set_size(other, handle, 3));
	bp_close(other);
}
