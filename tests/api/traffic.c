#include "tests/api/traffic.h"

#include <sys/mman.h>

enum {
	BATCH_MAX = 7,
	N_MESSAGES = TRAFFIC_SENDERS * TRAFFIC_MESSAGES
};

struct traffic {
	const struct fixture *f;
	unsigned capacity;
	_Atomic unsigned n_parts;
	_Atomic unsigned n_opened;
	_Atomic unsigned n_received;
	_Atomic unsigned arrivals[N_MESSAGES];
};

struct traffic *traffic_new(const struct fixture *f, unsigned capacity)
{
	struct traffic *traffic = test_shared_new(sizeof(*traffic));

	traffic->f = f;
	traffic->capacity = capacity;
	return traffic;
}

/* Sender 0 sends singly, and the others in batches. Waiting for ever exposes a lost wake-up. */
static void send_all(bp_pool *pool, bp_channel *channel, unsigned sender)
{
	const uint64_t end = (sender + 1ULL) * TRAFFIC_MESSAGES;
	uint64_t next = end - TRAFFIC_MESSAGES;
	bp_handle handles[BATCH_MAX];

	while (sender == 0 && next < end)
		test_ok(send_number(pool, channel, next++, -1));
	while (next < end) {
		const size_t n = BP_MIN(1 + next % BATCH_MAX, end - next);

		for (size_t i = 0; i < n; i++)
			handles[i] = alloc_number(pool, next++);
		for (size_t i = 0, n_sent = 0; i < n; i += n_sent)
			test_ok(bp_send_batch(channel, &handles[i], n - i, &n_sent, -1));
	}
}

/* Receiver 0 takes one at a time, receiver 1 batches, and the other keeps timing out. */
static int receive_some(bp_channel *channel, unsigned receiver, struct bp_buf *bufs, size_t *n)
{
	int r;

	*n = 1;
	if (receiver == 1)
		return bp_recv_batch(channel, bufs, BATCH_MAX, n, -1);
	while ((r = bp_recv(channel, bufs, receiver == 0 ? -1 : 1)) == -ETIMEDOUT)
		continue;
	return r;
}

static void receive_all(struct traffic *traffic, bp_pool *pool, bp_channel *channel,
			unsigned receiver)
{
	uint64_t next[TRAFFIC_SENDERS] = { 0 };
	struct bp_buf bufs[BATCH_MAX];
	size_t n = 0;
	int r;

	while ((r = receive_some(channel, receiver, bufs, &n)) == 0)
		for (size_t i = 0; i < n; i++) {
			const uint64_t number = take_number(pool, &bufs[i]);

			test_true(number < N_MESSAGES && number >= next[number / TRAFFIC_MESSAGES]);
			next[number / TRAFFIC_MESSAGES] = number + 1;
			/*
			 * Relaxed, so that only the library orders the parties for ThreadSanitizer.
			 */
			atomic_fetch_add_explicit(&traffic->arrivals[number], 1,
						  memory_order_relaxed);
			atomic_fetch_add_explicit(&traffic->n_received, 1, memory_order_relaxed);
		}
	test_equal(r, -EPIPE);
}

void traffic_play(struct traffic *traffic, bp_pool *pool)
{
	const unsigned part = traffic->n_parts++;
	bp_channel *channel = open_channel(pool, "traffic", traffic->capacity);

	traffic->n_opened++;
	test_eventually(traffic->n_opened == TRAFFIC_PARTIES);
	if (part < TRAFFIC_SENDERS)
		send_all(pool, channel, part);
	else
		receive_all(traffic, pool, channel, part - TRAFFIC_SENDERS);
	bp_channel_close(channel);
}

void traffic_await(struct traffic *traffic)
{
	test_eventually(traffic->n_received >= N_MESSAGES);
	test_ok(bp_channel_remove(traffic->f->pool, "traffic"));
}

void traffic_free(struct traffic *traffic)
{
	for (size_t i = 0; i < N_MESSAGES; i++)
		test_equal(traffic->arrivals[i], 1);
	test_equal(test_stats(traffic->f->pool).live_buffers, 0);
	munmap(traffic, sizeof(*traffic));
}
