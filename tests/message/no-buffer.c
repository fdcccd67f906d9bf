/* Messages that are a header alone. */
#include "tests/message/support.h"

static const struct bp_msg end_of_stream = { .header_size = 3, .header = "EOS" };

static void assert_is_end(const struct bp_msg *msg)
{
	test_equal(msg->buf.size, 0);
	test_equal(msg->n_parts, 0);
	test_equal(msg->header_size, 3);
	test_equal_bytes(msg->header, "EOS", 3);
}

static void take_end(bp_pool *pool, bp_endpoint *endpoint)
{
	const struct bp_msg msg = take(endpoint);

	assert_is_end(&msg);
	test_ok(msg.job ? bp_job_ack(endpoint, msg.job) : bp_release(pool, msg.buf.handle));
}

POOL_TEST(test_a_header_alone_goes_wherever_a_message_does)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER),
		    *caller = OPEN(f->pool, "c", BP_CALLER);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	bp_endpoint *subscribers[] = { OPEN(f->pool, "t", BP_SUBSCRIBER),
				       OPEN(f->pool, "t", BP_SUBSCRIBER) };

	test_ok(bp_endpoint_send(sender, &end_of_stream, sizeof(end_of_stream), 0));
	test_ok(bp_job_return(worker, take(worker).job));

	struct bp_msg msg = take(worker);
	test_ok(bp_endpoint_send(OPEN(f->pool, "t", BP_PUBLISHER), &msg, sizeof(msg), 0));
	test_ok(bp_job_ack(worker, msg.job));
	take_end(f->pool, subscribers[0]);
	take_end(f->pool, subscribers[1]);

	msg = end_of_stream;
	test_ok(bp_request_send(caller, &end_of_stream, sizeof(msg), &msg.request, 0));
	take_end(f->pool, worker);
	test_ok(bp_reply(worker, &msg, sizeof(msg)));
	take_end(f->pool, caller);

	/* A late reply, and a message that is nothing at all. */
	test_ok(bp_reply(worker, &msg, sizeof(msg)));
	test_equal(bp_endpoint_send(sender, &(struct bp_msg){ 0 }, sizeof(msg), 0), -ESTALE);
	assert_nothing_left(f->pool);
}

POOL_TEST(test_a_header_that_cannot_be_sent_leaves_nothing)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .capacity = 1);
	struct bp_msg reply;

	test_ok(put(f->pool, sender, 2, 0));
	test_equal(bp_endpoint_send(sender, &end_of_stream, sizeof(reply), 0), -EAGAIN);
	test_equal(
		bp_request(OPEN(f->pool, "c", BP_CALLER), &end_of_stream, &reply, sizeof(reply), 1),
		-ETIMEDOUT);
	test_equal(get(f->pool, OPEN(f->pool, "c", BP_RECEIVER)), 2);
	assert_nothing_left(f->pool);
}

static int send_end(void *sender)
{
	return bp_endpoint_send(sender, &end_of_stream, sizeof(end_of_stream), -1);
}

POOL_TEST(test_a_header_waits_for_room_in_a_full_pool_until_it_is_interrupted)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER), *gone = OPEN(f->pool, "d", BP_SENDER);
	struct hoard hoard = hoard_gather(f->pool, CHUNK_BYTES, POOL_BYTES / CHUNK_BYTES);
	struct helper waiter;

	test_equal(bp_endpoint_send(sender, &end_of_stream, sizeof(end_of_stream), 0), -ENOMEM);
	test_equal(bp_endpoint_send(sender, &end_of_stream, sizeof(end_of_stream), 1), -ETIMEDOUT);

	helper_start(&waiter, send_end, sender);
	bp_endpoint_interrupt(sender);
	test_eventually(waiter.done);
	test_equal(helper_join(&waiter), -EINTR);
	bp_endpoint_resume(sender);

	helper_start(&waiter, send_end, gone);
	test_ok(bp_channel_remove(f->pool, "d"));
	test_eventually(waiter.done);
	test_equal(helper_join(&waiter), -EPIPE);

	helper_start(&waiter, send_end, sender);
	hoard_release(&hoard);
	test_ok(helper_join(&waiter));
	take_end(f->pool, OPEN(f->pool, "c", BP_RECEIVER));
}
