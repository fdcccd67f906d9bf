/* Sending and receiving on plain channels. */
#include "tests/checkers/scenario.h"

static struct bp_buf buf;

static void receive_and_consume(void)
{
	must(bp_recv(channel, &buf, TIMEOUT_MS));
	consume(&buf);
}

SCENARIO(send_and_receive, HAND_OFF)
{
	buf = make(64);
	must(bp_send(channel, buf.handle, 0));
	forbidden(buf.data);
	elsewhere(receive_and_consume);
	forbidden(buf.data);
}

SCENARIO(send_a_range_and_keep_a_reference, HAND_OFF)
{
	buf = make(1000);
	must(bp_retain(pool, buf.handle, NULL));
	must(bp_send_range(channel, buf.handle, 500, 10, 0));
	use(buf.data, 500);
	must(bp_release(pool, buf.handle));
	forbidden(buf.data);
	elsewhere(receive_and_consume);
}

SCENARIO(failed_send_keeps_the_buffer, ONE_THREAD)
{
	int r;

	do
		buf = make(64);
	while ((r = bp_send(channel, buf.handle, 0)) == 0);
	expect(r, -EAGAIN);
	use_buf(&buf);
	expect(bp_send(channel, buf.handle, 1), -ETIMEDOUT);
	consume(&buf);
}

static long pointed_to;

static void peer_receives(void)
{
	must(bp_recv(peer_channel, &buf, TIMEOUT_MS));
	use(&pointed_to, sizeof(pointed_to));
	use_buf(&buf);
	must(bp_release(peer, buf.handle));
}

/* The two connections map the buffer at different addresses. */
SCENARIO(a_message_orders_other_memory_too, HAND_OFF)
{
	buf = make(64);
	use(&pointed_to, sizeof(pointed_to));
	must(bp_send(channel, buf.handle, 0));
	elsewhere(peer_receives);
}

static void receive_a_batch(void)
{
	struct bp_buf bufs[8];
	size_t n = 0;

	must(bp_recv_batch(channel, bufs, 8, &n, TIMEOUT_MS));
	expect((long long)n, 4);
	for (size_t i = 0; i < n; i++)
		consume(&bufs[i]);
}

/* The channel has room for four of the six. */
SCENARIO(send_part_of_a_batch, HAND_OFF)
{
	struct bp_buf bufs[6];
	bp_handle handles[6];
	size_t n_sent = 0;

	for (size_t i = 0; i < 6; i++) {
		bufs[i] = make(64);
		handles[i] = bufs[i].handle;
	}
	must(bp_send_batch(channel, handles, 6, &n_sent, 0));
	for (size_t i = 0; i < 6; i++)
		if (i < n_sent)
			forbidden(bufs[i].data);
		else
			use_buf(&bufs[i]);
	elsewhere(receive_a_batch);
}
