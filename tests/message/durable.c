/* Sequence numbers, and durable subscriptions. */
#include <signal.h>
#include <string.h>

#include "tests/harness/files.h"
#include "tests/message/support.h"

#define OPEN_DURABLE(pool, ...) OPEN(pool, "t", BP_SUBSCRIBER, .durable = __VA_ARGS__)

/* In these tests, each message holds its own sequence number. */
static void assert_next(bp_pool *pool, bp_endpoint *subscriber, uint64_t number, uint64_t n_missed)
{
	const struct bp_msg msg = take(subscriber);

	test_equal(msg.sequence, number);
	test_equal(msg.n_missed, n_missed);
	test_equal(finish(pool, subscriber, &msg), number);
}

static int check_peeked(void *n_seen, const struct bp_msg *msg)
{
	test_equal(msg->sequence, msg_number(msg));
	++*(unsigned *)n_seen;
	return 0;
}

POOL_TEST(test_a_topic_numbers_its_messages_from_one)
{
	/* The second topic has the first one's entry. */
	for (unsigned round = 0; round < 2; round++) {
		bp_endpoint *publishers[] = { OPEN(f->pool, "t", BP_PUBLISHER, .history = 2),
					      OPEN(f->pool, "t", BP_PUBLISHER) };
		bp_endpoint *early = OPEN(f->pool, "t", BP_SUBSCRIBER);
		bp_endpoint *lossy = OPEN(f->pool, "t", BP_SUBSCRIBER, .overflow = BP_NEWEST_ONLY);
		unsigned n_seen = 0;

		for (uint64_t number = 1; number <= 5; number++)
			test_ok(put(f->pool, publishers[number % 2], number, 0));
		test_ok(bp_topic_peek(f->pool, "t", check_peeked, &n_seen));
		test_equal(n_seen, 5);
		assert_next(f->pool, early, 1, 0);
		assert_next(f->pool, lossy, 5, 4);

		bp_endpoint *late = OPEN(f->pool, "t", BP_SUBSCRIBER, .replay = 2);
		assert_next(f->pool, late, 4, 0);
		bp_endpoint *all[] = { publishers[0], publishers[1], early, lossy, late };
		for (size_t i = 0; i < BP_ARRAY_SIZE(all); i++)
			bp_endpoint_close(all[i]);
		test_ok(bp_topic_remove(f->pool, "t"));
	}
	test_ok(put(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 0));
	test_equal(take(OPEN(f->pool, "c", BP_RECEIVER)).sequence, 0);
}

POOL_TEST(test_a_subscription_goes_on_where_it_was_closed)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER);
	bp_endpoint *subscriber = OPEN_DURABLE(f->pool, "a");

	bp_endpoint_close(OPEN_DURABLE(f->pool, "b"));
	put_all(f->pool, publisher, 1, 3);
	assert_next(f->pool, subscriber, 1, 0);
	test_equal(depth_of(subscriber), 2);
	bp_endpoint_close(subscriber);
	put_all(f->pool, publisher, 4, 5);

	subscriber = OPEN_DURABLE(f->pool, "a");
	for (uint64_t number = 2; number <= 5; number++)
		assert_next(f->pool, subscriber, number, 0);
	test_equal(recv_error(subscriber, 0), -EAGAIN);
	assert_next(f->pool, OPEN_DURABLE(f->pool, "b"), 1, 0);
}

static void read_one_and_a_batch(bp_pool *pool)
{
	bp_endpoint *subscriber = OPEN_DURABLE(pool, "a");
	struct bp_msg msgs[2];
	size_t n;

	get(pool, subscriber);
	test_ok(bp_endpoint_recv_batch(subscriber, msgs, sizeof(*msgs), 2, &n, 0, 0));
	test_equal(n, 2);
}

POOL_TEST(test_a_killed_subscriber_gets_its_last_messages_again)
{
	bp_endpoint_close(OPEN_DURABLE(f->pool, "a"));
	put_all(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 1, 4);

	const pid_t peer = start_peer(f, read_one_and_a_batch);
	test_equal(TRY_OPEN(f->pool, "t", BP_SUBSCRIBER, .durable = "a"), -EADDRINUSE);
	test_equal(bp_subscription_remove(f->pool, "t", "a"), -EADDRINUSE);
	test_kill(peer);

	bp_endpoint *subscriber = OPEN_DURABLE(f->pool, "a");
	for (uint64_t number = 2; number <= 4; number++)
		assert_next(f->pool, subscriber, number, 0);
	bp_endpoint_close(subscriber);
	assert_nothing_left(f->pool);
}

static int publish_third(void *argument)
{
	const struct fixture *f = argument;

	return put(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 3, PATIENCE_MS);
}

POOL_TEST(test_publishers_wait_for_a_subscription_until_it_is_removed)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .capacity = 2);
	struct helper waiter;

	bp_endpoint_close(OPEN_DURABLE(f->pool, "a", .away_ms = UINT32_MAX));
	put_all(f->pool, publisher, 1, 2);
	test_equal(put(f->pool, publisher, 3, 10), -ETIMEDOUT);
	helper_start(&waiter, publish_third, f);
	test_equal(bp_subscription_remove(f->pool, "t", "b"), -ENOENT);
	test_equal(bp_subscription_remove(f->pool, "u", "a"), -ENOENT);
	test_ok(bp_subscription_remove(f->pool, "t", "a"));
	test_ok(helper_join(&waiter));
	test_equal(bp_subscription_remove(f->pool, "t", "a"), -ENOENT);
	test_equal(recv_error(OPEN_DURABLE(f->pool, "a"), 0), -EAGAIN);
}

POOL_TEST(test_a_subscription_that_stays_away_is_told_what_it_has_missed)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .capacity = 2);

	bp_endpoint_close(OPEN_DURABLE(f->pool, "a", .away_ms = 30));
	put_all(f->pool, publisher, 1, 2);
	test_ok(publish_third(f));
	put_all(f->pool, publisher, 4, 5);
	test_equal(find_opener(f->pool, "t", BP_SUBSCRIBER).n_missed, 3);

	/* Once it is back, it is lossless again. */
	bp_endpoint *subscriber = OPEN_DURABLE(f->pool, "a");
	test_equal(put(f->pool, publisher, 6, 0), -EAGAIN);
	assert_next(f->pool, subscriber, 4, 3);
	assert_next(f->pool, subscriber, 5, 0);
}

POOL_TEST(test_a_lossy_subscription_keeps_its_backlog_and_holds_nobody_up)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .capacity = 4);

	bp_endpoint_close(OPEN_DURABLE(f->pool, "a", .overflow = BP_DROP_OLDEST, .backlog = 2));
	put_all(f->pool, publisher, 1, 10);
	assert_next(f->pool, OPEN_DURABLE(f->pool, "a", .overflow = BP_DROP_OLDEST, .backlog = 2),
		    9, 8);
}

static int publish_many(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_endpoint *publisher = OPEN(pool, "t", BP_PUBLISHER);

	for (uint64_t number = 1; number <= 200; number++)
		test_ok(put(pool, publisher, number, PATIENCE_MS));
	return 0;
}

/* The publisher needs the room of the last message, which only the next receive gives up. */
POOL_TEST(test_a_subscriber_that_selects_keeps_a_tiny_topic_moving)
{
	bp_endpoint *subscriber =
		OPEN_DURABLE(f->pool, "a", .capacity = 1, .flags = BP_OPEN_HANGUP);
	const pid_t publisher = test_fork(publish_many, f);
	struct bp_msg msg;
	uint64_t n = 0;

	for (int r = 0; r != -ESHUTDOWN;) {
		test_ok(bp_endpoint_select(&subscriber, 1, &(size_t){ 0 }, PATIENCE_MS));
		r = bp_endpoint_recv(subscriber, &msg, sizeof(msg), 0);
		if (r == 0)
			test_equal(finish(f->pool, subscriber, &msg), ++n);
	}
	test_equal(n, 200);
	test_join(publisher);
}

static int check_away(void *name, const struct bp_destination_info *info)
{
	test_equal(info->n_openers, 1);
	test_equal_text(info->openers[0]->durable, name);
	test_equal(info->openers[0]->pid, 0);
	test_equal(info->openers[0]->depth, 2);
	test_equal(info->openers[0]->away_ms, 5000);
	return 0;
}

POOL_TEST(test_a_subscription_is_listed_and_lives_as_long_as_its_topic)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .flags = BP_OPEN_TEMPORARY);
	char name[BP_DURABLE_NAME_MAX + 2] = { 0 };

	memset(name, 'x', BP_DURABLE_NAME_MAX + 1);
	test_equal(TRY_OPEN(f->pool, "t", BP_SUBSCRIBER, .durable = name), -ENAMETOOLONG);
	test_equal(TRY_OPEN(f->pool, "t", BP_SUBSCRIBER, .durable = ""), -EINVAL);
	test_equal(TRY_OPEN(f->pool, "t", BP_SUBSCRIBER, .away_ms = 1), -EINVAL);
	test_equal(TRY_OPEN(f->pool, "t", BP_PUBLISHER, .durable = "a"), -EINVAL);
	test_equal(bp_subscription_remove(f->pool, "t", NULL), -EINVAL);

	name[BP_DURABLE_NAME_MAX] = 0;
	bp_endpoint_close(OPEN_DURABLE(f->pool, name));
	put_all(f->pool, publisher, 1, 2);
	bp_endpoint_close(publisher);
	test_ok(bp_topic_list(f->pool, "t", check_away, name));
	test_ok(bp_subscription_remove(f->pool, "t", name));
	test_equal(count_destinations(f->pool), 0);

	/* Removing a topic removes its subscriptions, whether they are open or not. */
	bp_endpoint *open = OPEN_DURABLE(f->pool, "open");
	bp_endpoint_close(OPEN_DURABLE(f->pool, "away"));
	test_ok(put(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 1, 0));
	test_ok(bp_topic_remove(f->pool, "t"));
	bp_endpoint_close(open);
	assert_nothing_left(f->pool);
	OPEN(f->pool, "t", BP_PUBLISHER);
	test_equal(describe(f->pool, "t").info.n_openers, 1);
}

BARE_TEST(test_a_subscription_outlasts_the_daemon_and_every_client)
{
	const char *path = PATH_IN(f->daemon, "region");
	fixture_start(f, SMALL_POOL, "--backing-file", path);

	bp_endpoint *subscriber = OPEN_DURABLE(f->pool, "a");
	put_all(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 1, 2);
	assert_next(f->pool, subscriber, 1, 0);
	bp_close(f->pool);
	test_daemon_stop(f->daemon, SIGKILL);
	test_daemon_restart(f->daemon);
	f->pool = test_connect(f->daemon);
	put_all(f->pool, OPEN(f->pool, "t", BP_PUBLISHER), 3, 3);
	subscriber = OPEN_DURABLE(f->pool, "a");
	assert_next(f->pool, subscriber, 2, 0);
	assert_next(f->pool, subscriber, 3, 0);
}
