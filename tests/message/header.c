/* Headers, ranges and forwarding. */
#include <string.h>

#include "client/core/pool.h"
#include "shm/message/tables.h"
#include "tests/message/support.h"

POOL_TEST(test_headers_of_every_size_arrive)
{
	const uint32_t roles[][2] = { { BP_SENDER, BP_RECEIVER },
				      { BP_SENDER, BP_WORKER },
				      { BP_PUBLISHER, BP_SUBSCRIBER } };

	for (size_t i = 0; i < BP_ARRAY_SIZE(roles); i++) {
		const char name[] = { (char)('a' + i), '\0' };
		bp_endpoint *in = OPEN(f->pool, name, roles[i][0]),
			    *out = OPEN(f->pool, name, roles[i][1]);

		put_all(f->pool, in, 1, 2 * BP_HEADER_MAX);
		for (uint64_t number = 1; number <= 2 * BP_HEADER_MAX; number++)
			test_equal(get(f->pool, out), number);
	}
	assert_live(f->pool, 0);
}

POOL_TEST(test_bad_messages_are_refused_and_stay_the_senders)
{
	bp_pool *other = test_connect(f->daemon);
	bp_endpoint *ends[] = { OPEN(f->pool, "c", BP_SENDER),
				OPEN(f->pool, "t", BP_PUBLISHER, .history = 1) };
	const struct bp_msg good = make_msg(f->pool, 1), foreign = make_msg(other, 1);
	const struct bp_msg freed = make_msg(f->pool, 1);

	test_ok(bp_release(f->pool, freed.buf.handle));
	for (size_t i = 0; i < BP_ARRAY_SIZE(ends); i++) {
		struct bp_msg msg = good;

		msg.header_size = BP_HEADER_MAX + 1;
		test_equal(bp_endpoint_send(ends[i], &msg, sizeof(msg), 0), -EMSGSIZE);
		msg = good;
		msg.buf.size = good.buf.capacity + 1;
		test_equal(bp_endpoint_send(ends[i], &msg, sizeof(msg), 0), -EINVAL);
		msg.buf = (struct bp_buf){ good.buf.handle, (char *)good.buf.data - 1, 1, 0 };
		test_equal(bp_endpoint_send(ends[i], &msg, sizeof(msg), 0), -EINVAL);
		msg.buf = (struct bp_buf){ foreign.buf.handle, NULL, 0, 0 };
		test_equal(bp_endpoint_send(ends[i], &msg, sizeof(msg), -1), -EPERM);
		msg.buf.handle = UINT64_MAX;
		test_equal(bp_endpoint_send(ends[i], &msg, sizeof(msg), -1), -ESTALE);
		test_equal(bp_endpoint_send(ends[i], &freed, sizeof(msg), -1), -ESTALE);
		test_equal(bp_endpoint_send(ends[i], &good, 8, 0), -EINVAL);
		test_equal(bp_endpoint_send(ends[i], NULL, sizeof(msg), 0), -EINVAL);
		test_equal(depth_of(ends[i]), 0);
	}
	test_ok(bp_release(f->pool, good.buf.handle));
	bp_close(other);
	assert_live(f->pool, 0);
}

POOL_TEST(test_a_range_is_forwarded_as_it_is)
{
	bp_endpoint *hops[][2] = {
		{ OPEN(f->pool, "a", BP_SENDER), OPEN(f->pool, "a", BP_RECEIVER) },
		{ OPEN(f->pool, "b", BP_PUBLISHER), OPEN(f->pool, "b", BP_SUBSCRIBER) },
		{ OPEN(f->pool, "c", BP_SENDER), OPEN(f->pool, "c", BP_WORKER) },
	};
	bp_channel *last = open_channel(f->pool, "d", 1);
	const struct bp_buf whole = alloc_filled(f->pool, 8192, 1);
	struct bp_msg msg = { .buf = { whole.handle, (char *)whole.data + 4096, 100, 0 },
			      .header = "frame",
			      .header_size = 5 };
	struct bp_buf buf;

	for (size_t i = 0; i < BP_ARRAY_SIZE(hops); i++) {
		test_ok(bp_endpoint_send(hops[i][0], &msg, sizeof(msg), 0));
		msg = take(hops[i][1]);
		test_true(msg.buf.handle == whole.handle &&
			  msg.buf.data == (char *)whole.data + 4096);
		test_true(msg.buf.size == 100 && msg.buf.capacity == 4096);
		test_true(msg.header_size == 5 && memcmp(msg.header, "frame", 5) == 0);
	}

	/* A job is copied on, and stays in hand. A plain receiver gets the payload. */
	test_ok(bp_endpoint_send(OPEN(f->pool, "d", BP_SENDER), &msg, sizeof(msg), 0));
	test_ok(bp_job_ack(hops[2][1], msg.job));
	test_ok(bp_recv(last, &buf, 0));
	test_true(buf.data == msg.buf.data && buf.size == 100);
	assert_whole(f->pool, whole.handle, 1);
	test_ok(bp_release(f->pool, buf.handle));
	assert_live(f->pool, 0);
}

/* The same word comes by again, in the same place of a new channel, with an old note beside it. */
POOL_TEST(test_a_later_message_never_gets_an_earlier_header)
{
	struct bp_msg msg = make_msg(f->pool, 1);

	for (unsigned round = 0; round < 2; round++) {
		bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER);
		bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
		bp_channel *plain = open_channel(f->pool, "c", 1);

		if (round == 0) {
			test_ok(bp_endpoint_send(sender, &msg, sizeof(msg), 0));
			test_ok(bp_recv(plain, &msg.buf, 0));
		}
		test_ok(bp_send_range(plain, msg.buf.handle, 0, 8, 0));
		test_equal(take(receiver).header_size, 0);
		bp_endpoint_close(receiver);
		bp_endpoint_close(sender);
		bp_channel_close(plain);
		test_ok(bp_channel_remove(f->pool, "c"));
	}
}

POOL_TEST(test_envelopes_come_free_whoever_receives)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_channel *plain = open_channel(f->pool, "c", 1);
	bp_endpoint *unread = OPEN(f->pool, "unread", BP_SENDER, .capacity = 1000);

	for (uint64_t i = 0; i < 1000; i++)
		test_ok(put(f->pool, unread, 2 * i + 1, 0));
	for (uint64_t number = 1; number < 40000; number += 2) {
		test_ok(put(f->pool, sender, number, 0));
		test_equal(recv_number(f->pool, plain, 0), number);
	}
	test_true(bp_envelopes_end(bp_message_tables(&f->pool->region)) < 4000);

	bp_endpoint *reader = OPEN(f->pool, "unread", BP_RECEIVER);
	for (uint64_t i = 0; i < 1000; i++)
		test_equal(get(f->pool, reader), 2 * i + 1);
}

POOL_TEST(test_a_message_of_a_later_release_is_filled_with_zeros)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER),
		    *receiver = OPEN(f->pool, "c", BP_RECEIVER);
	struct {
		struct bp_msg known;
		uint64_t later;
	} grown = { make_msg(f->pool, 1), 1 };

	test_equal(bp_endpoint_send(sender, &grown.known, sizeof(grown), 0), -EINVAL);
	grown.later = 0;
	test_ok(bp_endpoint_send(sender, &grown.known, sizeof(grown), 0));
	grown.later = 1;
	test_equal(bp_endpoint_recv(receiver, &grown.known, sizeof(struct bp_buf), 0), -EINVAL);
	test_ok(bp_endpoint_recv(receiver, &grown.known, sizeof(grown), 0));
	test_equal(grown.later, 0);
	test_equal(finish(f->pool, receiver, &grown.known), 1);
}
