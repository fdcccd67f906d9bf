/* Opening, closing, removing and hanging up. */
#include <stdio.h>
#include <string.h>

#include "tests/message/support.h"

POOL_TEST(test_bad_options_are_refused_and_create_nothing)
{
	const struct bp_endpoint_options bad[] = {
		{ .role = 0 },
		{ .role = BP_SUBSCRIBER + 1 },
		{ .role = BP_SENDER, .flags = 0x8000 },
		{ .role = BP_SENDER, .flags = BP_OPEN_EXISTING | BP_OPEN_EXCLUSIVE },
		{ .role = BP_SENDER, .capacity = BP_CHANNEL_CAPACITY_MAX + 1 },
		{ .role = BP_SENDER, .history = 1 },
		{ .role = BP_SENDER, .origin = 1 },
		{ .role = BP_WORKER, .overflow = BP_DROP_OLDEST },
		{ .role = BP_WORKER, .max_deliveries = 3 },
		{ .role = BP_WORKER, .dead_letter = "dead" },
		{ .role = BP_WORKER, .dead_letter = "", .max_deliveries = 3 },
		{ .role = BP_WORKER, .dead_letter = "name", .max_deliveries = 3 },
		{ .role = BP_WORKER,
		  .dead_letter = "dead",
		  .max_deliveries = BP_DELIVERIES_MAX + 1 },
		{ .role = BP_PUBLISHER, .capacity = BP_TOPIC_CAPACITY_MAX + 1 },
		{ .role = BP_PUBLISHER, .capacity = 4, .history = 5 },
		{ .role = BP_PUBLISHER, .history = BP_TOPIC_CAPACITY_MAX + 1 },
		{ .role = BP_PUBLISHER, .replay = 1 },
		{ .role = BP_PUBLISHER, .dead_letter = "dead", .max_deliveries = 3 },
		{ .role = BP_SUBSCRIBER, .overflow = BP_NEWEST_ONLY + 1 },
		{ .role = BP_SUBSCRIBER, .backlog = 4 },
	};
	struct {
		struct bp_endpoint_options known;
		uint64_t later;
	} grown = { { .role = BP_SENDER, .flags = BP_OPEN_TEMPORARY }, 1 };
	char name[BP_NAME_MAX + 2] = "";
	bp_endpoint *endpoint = NULL;

	for (size_t i = 0; i < BP_ARRAY_SIZE(bad); i++)
		test_equal(try_open(f->pool, "name", &bad[i]), -EINVAL);
	test_equal(bp_endpoint_open(f->pool, "name", NULL, 0, &endpoint), -EINVAL);
	test_equal(bp_endpoint_open(f->pool, "name", &grown.known, sizeof(grown), &endpoint),
		   -EINVAL);
	test_equal(TRY_OPEN(f->pool, "", BP_SENDER), -EINVAL);
	memset(name, 'x', BP_NAME_MAX + 1);
	test_equal(TRY_OPEN(f->pool, name, BP_PUBLISHER), -ENAMETOOLONG);
	test_equal(count_destinations(f->pool), 0);

	/* Structures of a later release, and of an earlier one. */
	grown.later = 0;
	test_ok(bp_endpoint_open(f->pool, "name", &grown.known, sizeof(grown), &endpoint));
	test_ok(bp_endpoint_open(f->pool, "name", &grown.known, sizeof(uint32_t), &endpoint));
	name[BP_NAME_MAX] = '\0';
	test_ok(TRY_OPEN(f->pool, name, BP_PUBLISHER, .capacity = BP_TOPIC_CAPACITY_MAX));
}

POOL_TEST(test_a_name_has_one_kind_and_a_role_its_own_calls)
{
	struct bp_msg msg = make_msg(f->pool, 1);
	bp_channel *channel;
	uint64_t id;

	test_equal(TRY_OPEN(f->pool, "c", BP_SENDER, .flags = BP_OPEN_EXISTING), -ENOENT);
	test_equal(TRY_OPEN(f->pool, "t", BP_SUBSCRIBER, .flags = BP_OPEN_EXISTING), -ENOENT);

	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .flags = BP_OPEN_EXCLUSIVE);
	bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER, .flags = BP_OPEN_EXISTING);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER, .flags = BP_OPEN_EXCLUSIVE);
	test_equal(TRY_OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_EXCLUSIVE), -EEXIST);
	test_equal(TRY_OPEN(f->pool, "t", BP_PUBLISHER, .flags = BP_OPEN_EXCLUSIVE), -EEXIST);
	test_equal(TRY_OPEN(f->pool, "c", BP_PUBLISHER), -EPROTOTYPE);
	test_equal(TRY_OPEN(f->pool, "t", BP_WORKER), -EPROTOTYPE);
	test_equal(TRY_OPEN(f->pool, "d", BP_WORKER, .dead_letter = "t", .max_deliveries = 1),
		   -EPROTOTYPE);
	test_equal(bp_channel_open(f->pool, "t", 1, &channel), -EPROTOTYPE);
	test_equal(bp_channel_remove(f->pool, "t"), -ENOENT);
	test_equal(bp_topic_remove(f->pool, "c"), -ENOENT);
	test_equal(count_destinations(f->pool), 2);

	test_equal(recv_error(sender, 0), -EBADF);
	test_equal(bp_endpoint_send(receiver, &msg, sizeof(msg), 0), -EBADF);
	test_equal(bp_endpoint_send(subscriber, &msg, sizeof(msg), 0), -EBADF);
	test_equal(bp_request_send(sender, &msg, sizeof(msg), &id, 0), -EBADF);
	test_equal(bp_reply(subscriber, &msg, sizeof(msg)), -EBADF);
	test_equal(bp_job_ack(receiver, 1), -EBADF);
	test_equal(bp_endpoint_send(NULL, &msg, sizeof(msg), 0), -EINVAL);
	test_equal(recv_error(receiver, -2), -EINVAL);
	test_ok(bp_release(f->pool, msg.buf.handle));
}

POOL_TEST(test_removal_releases_all_and_frees_the_name)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER),
		    *worker = OPEN(f->pool, "c", BP_WORKER);
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER, .history = 2);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER);
	struct helper waiter;

	put_all(f->pool, sender, 1, 3);
	put_all(f->pool, publisher, 1, 3);

	const struct bp_msg held = take(worker);
	test_ok(bp_job_return(worker, take(worker).job));
	helper_start(&waiter, await_message, OPEN(f->pool, "t", BP_SUBSCRIBER));
	test_ok(bp_channel_remove(f->pool, "c"));
	test_ok(bp_topic_remove(f->pool, "t"));
	test_equal(helper_join(&waiter), -EPIPE);
	assert_live(f->pool, 1);

	/* The names change kinds, and the old endpoints do not follow them. */
	bp_endpoint *successor = OPEN(f->pool, "t", BP_WORKER);
	OPEN(f->pool, "c", BP_PUBLISHER);
	test_equal(put(f->pool, sender, 4, 0), -EPIPE);
	test_equal(put(f->pool, publisher, 4, 0), -EPIPE);
	test_equal(recv_error(worker, 0), -EPIPE);
	test_equal(recv_error(subscriber, 0), -EPIPE);
	test_ok(bp_job_return(worker, held.job));
	test_equal(recv_error(successor, 0), -EAGAIN);
	assert_live(f->pool, 0);
}

static void open_temporaries(bp_pool *pool)
{
	put_all(pool, OPEN(pool, "c", BP_SENDER, .flags = BP_OPEN_TEMPORARY), 1, 3);
	put_all(pool, OPEN(pool, "t", BP_PUBLISHER, .flags = BP_OPEN_TEMPORARY, .history = 3), 1,
		3);
	take(OPEN(pool, "c", BP_WORKER));
}

POOL_TEST(test_temporaries_go_with_their_last_user)
{
	test_kill(start_peer(f, open_temporaries));
	assert_live(f->pool, 0);
	test_equal(count_destinations(f->pool), 0);

	const pid_t peer = start_peer(f, open_temporaries);
	bp_channel *plain = open_channel(f->pool, "c", 1);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER);
	test_kill(peer);
	assert_live(f->pool, 6);
	bp_channel_close(plain);
	bp_endpoint_close(subscriber);
	assert_live(f->pool, 0);
	test_equal(count_destinations(f->pool), 0);

	/* The flag is the creator's alone, and entries are used again without end. */
	test_ok(TRY_OPEN(f->pool, "lasting", BP_SENDER));
	test_ok(TRY_OPEN(f->pool, "lasting", BP_SENDER, .flags = BP_OPEN_TEMPORARY));
	for (unsigned i = 0; i < 2200; i++)
		test_ok(TRY_OPEN(f->pool, "brief", i % 2 ? BP_SENDER : BP_SUBSCRIBER,
				 .flags = BP_OPEN_TEMPORARY | BP_OPEN_EXCLUSIVE));
	test_equal(count_destinations(f->pool), 1);
}

static void send_two(bp_pool *pool)
{
	put_all(pool, OPEN(pool, "c", BP_SENDER), 1, 2);
	put_all(pool, OPEN(pool, "t", BP_PUBLISHER), 1, 2);
}

POOL_TEST(test_receivers_hear_a_hang_up_after_draining)
{
	bp_endpoint *ends[] = { OPEN(f->pool, "c", BP_RECEIVER, .flags = BP_OPEN_HANGUP),
				OPEN(f->pool, "t", BP_SUBSCRIBER, .flags = BP_OPEN_HANGUP) };
	bp_endpoint *patient = OPEN(f->pool, "c", BP_RECEIVER);
	struct helper waiters[2];

	/* Nobody has been there yet. */
	for (unsigned i = 0; i < 2; i++)
		test_equal(recv_error(ends[i], 0), -EAGAIN);
	test_kill(start_peer(f, send_two));
	assert_live(f->pool, 4);
	for (unsigned i = 0; i < 2; i++) {
		test_equal(get(f->pool, ends[i]), 1);
		test_equal(get(f->pool, ends[i]), 2);
		test_equal(recv_error(ends[i], -1), -ESHUTDOWN);
	}
	test_equal(recv_error(patient, 0), -EAGAIN);

	/* A new peer ends the hang-up, and its death wakes those who sleep. */
	const pid_t peer = start_peer(f, send_two);
	for (unsigned i = 0; i < 2; i++) {
		test_equal(get(f->pool, ends[i]), 1);
		test_equal(get(f->pool, ends[i]), 2);
		helper_start(&waiters[i], await_message, ends[i]);
	}
	test_kill(peer);
	for (unsigned i = 0; i < 2; i++)
		test_equal(helper_join(&waiters[i]), -ESHUTDOWN);
}

POOL_TEST(test_past_senders_count_only_with_their_messages)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);

	test_ok(put(f->pool, sender, 1, 0));
	bp_endpoint_close(sender);

	bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER, .flags = BP_OPEN_HANGUP);
	test_equal(get(f->pool, receiver), 1);
	test_equal(recv_error(receiver, 0), -ESHUTDOWN);
	bp_endpoint_close(receiver);
	test_equal(recv_error(OPEN(f->pool, "c", BP_RECEIVER, .flags = BP_OPEN_HANGUP), 0),
		   -EAGAIN);
}

struct blocked_send {
	bp_pool *pool;
	bp_endpoint *endpoint;
};

static int send_for_ever(void *argument)
{
	const struct blocked_send *send = argument;

	return put(send->pool, send->endpoint, 9, -1);
}

static void listen_to_both(bp_pool *pool)
{
	OPEN(pool, "c", BP_WORKER);
	OPEN(pool, "t", BP_SUBSCRIBER);
}

POOL_TEST(test_senders_hear_a_hang_up)
{
	struct blocked_send sends[] = {
		{ f->pool, OPEN(f->pool, "c", BP_SENDER, .flags = BP_OPEN_HANGUP, .capacity = 2) },
		{ f->pool,
		  OPEN(f->pool, "t", BP_PUBLISHER, .flags = BP_OPEN_HANGUP, .capacity = 1) },
	};
	struct helper waiters[2];

	for (unsigned i = 0; i < 2; i++)
		test_ok(put(f->pool, sends[i].endpoint, 1, 0));

	const pid_t peer = start_peer(f, listen_to_both);
	for (unsigned i = 0; i < 2; i++) {
		test_ok(put(f->pool, sends[i].endpoint, 2, 0));
		helper_start(&waiters[i], send_for_ever, &sends[i]);
	}
	test_kill(peer);
	for (unsigned i = 0; i < 2; i++)
		test_equal(helper_join(&waiters[i]), -ESHUTDOWN);
	assert_live(f->pool, 2);
}

POOL_TEST(test_tables_fill_at_their_stated_limits)
{
	bp_pool *pool = test_connect(f->daemon);
	char name[16];

	for (unsigned i = 0; i < 16384; i++)
		OPEN(pool, "c", BP_RECEIVER);
	test_equal(TRY_OPEN(f->pool, "c", BP_SENDER), -ENOSPC);
	bp_close(pool);

	for (unsigned i = 0; i <= 1024; i++) {
		(void)snprintf(name, sizeof(name), "t%u", i);
		test_equal(TRY_OPEN(f->pool, name, BP_PUBLISHER, .capacity = 1),
			   i < 1024 ? 0 : -ENOSPC);
	}
	test_ok(bp_topic_remove(f->pool, "t7"));
	test_ok(TRY_OPEN(f->pool, name, BP_PUBLISHER));
}

struct inherited {
	bp_endpoint *endpoint;
	bp_poll *poll;
	bp_pool *pool;
};

static int use_inherited(void *argument)
{
	const struct inherited *objects = argument;

	test_equal(recv_error(objects->endpoint, 0), -ECHILD);
	test_equal(bp_poll_fd(objects->poll, &(int){ 0 }), -ECHILD);
	bp_interrupt(objects->pool);
	bp_endpoint_interrupt(objects->endpoint);
	bp_endpoint_close(objects->endpoint);
	bp_close(objects->pool);
	return 0;
}

POOL_TEST(test_a_forked_child_leaves_its_parents_endpoints_alone)
{
	struct inherited objects = { .endpoint = OPEN(f->pool, "c", BP_WORKER), .pool = f->pool };

	test_ok(put(f->pool, OPEN(f->pool, "c", BP_SENDER), 1, 0));
	test_ok(bp_poll_open(f->pool, &objects.poll));
	test_ok(bp_poll_set(objects.poll, objects.endpoint, BP_POLL_RECV, 0));

	const struct bp_msg job = take(objects.endpoint);
	test_join(test_fork(use_inherited, &objects));
	test_equal(finish(f->pool, objects.endpoint, &job), 1);
}
