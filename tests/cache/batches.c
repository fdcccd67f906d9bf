/* bp_alloc_batch() and bp_release_batch(), and batches through a channel. */
#include <stdatomic.h>
#include <sys/mman.h>

#include "tests/harness/buffers.h"

#define BATCH 300 /* more than a bin holds, and than moves through a channel at once */

static void take_handles(bp_handle *handles, const struct bp_buf *bufs, size_t n)
{
	for (size_t i = 0; i < n; i++)
		handles[i] = bufs[i].handle;
}

DAEMON_TEST(test_batch_gives_distinct_buffers_of_every_kind)
{
	static const struct {
		size_t size, n;
	} rows[] = { { 1, 1 }, { 100, BATCH }, { 4096, BATCH }, { 40000, 33 }, { 300000, 3 } };
	struct bp_buf bufs[BATCH], seen;
	bp_handle handles[BATCH];

	test_daemon_start(daemon, "--size", "16M", "--max-order", "5", NULL);

	bp_pool *pool = test_connect(daemon);
	for (size_t round = 0; round < 2 * BP_ARRAY_SIZE(rows); round++) {
		const size_t size = rows[round / 2].size, n = rows[round / 2].n;

		test_ok(bp_alloc_batch(pool, size, bufs, n));
		for (size_t i = 0; i < n; i++)
			test_fill(bufs[i].data, bufs[i].capacity, i);
		for (size_t i = 0; i < n; i++) {
			test_ok(bp_lookup(pool, bufs[i].handle, &seen));
			test_equal_bytes(&seen, &bufs[i], sizeof(seen));
			test_equal(seen.size, size);
			test_true(test_verify(seen.data, seen.capacity, i));
		}
		test_equal(test_stats(pool).live_buffers, n);
		take_handles(handles, bufs, n);
		test_ok(bp_release_batch(pool, handles, n));
		test_equal(test_stats(pool).live_buffers, 0);
	}
	test_check(daemon);
	bp_close(pool);
}

DAEMON_TEST(test_batch_is_all_or_none)
{
	struct bp_buf bufs[BATCH];

	test_daemon_start(daemon, "--size", "4M", "--max-order", "5", "--quota", "3M", NULL);

	bp_pool *pool = test_connect(daemon), *other = test_connect(daemon);
	test_equal(bp_alloc_batch(pool, 65536, bufs, 65), -E2BIG);
	test_equal(bp_alloc_batch(pool, 65536, bufs, SIZE_MAX), -E2BIG);
	test_equal(bp_alloc_batch(pool, SIZE_MAX, bufs, 1), -E2BIG);
	test_equal(bp_alloc_batch(pool, 65536, bufs, 49), -EDQUOT);
	test_equal(test_stats(pool).live_buffers, 0);

	test_ok(bp_alloc_batch(other, 65536, bufs, 32));
	test_equal(bp_alloc_batch(pool, 65536, bufs, 33), -ENOMEM);
	test_equal(test_stats(pool).live_buffers, 32);

	/* The failures have left nothing charged. */
	bp_close(other);
	test_ok(bp_alloc_batch(pool, 65536, bufs, 48));
	test_equal(bp_alloc_batch(pool, 1, bufs, 1), -EDQUOT);
	bp_close(pool);
}

DAEMON_TEST(test_bad_arguments_of_a_batch_are_refused)
{
	struct bp_buf buf;

	test_daemon_start(daemon, "--size", "16M", NULL);

	bp_pool *pool = test_connect(daemon);
	test_equal(bp_alloc_batch(NULL, 1, &buf, 1), -EINVAL);
	test_equal(bp_alloc_batch(pool, 0, &buf, 1), -EINVAL);
	test_equal(bp_alloc_batch(pool, 1, NULL, 1), -EINVAL);
	test_equal(bp_release_batch(NULL, &buf.handle, 1), -EINVAL);
	test_equal(bp_release_batch(pool, NULL, 1), -EINVAL);
	test_ok(bp_alloc_batch(pool, 1, NULL, 0));
	test_ok(bp_release_batch(pool, NULL, 0));
	bp_close(pool);
}

DAEMON_TEST(test_release_goes_on_after_an_error)
{
	test_daemon_start(daemon, "--size", "64M", NULL);

	bp_pool *pool = test_connect(daemon), *other = test_connect(daemon);
	const bp_handle twice = must_alloc(pool, 100), retained = must_alloc(pool, 100);
	const bp_handle others = must_alloc(other, 100), shared = must_alloc(other, 100);
	const bp_handle huge = must_alloc(pool, 17 * BP_MIB);
	test_ok(bp_retain(pool, retained, NULL));
	test_ok(bp_retain(pool, shared, NULL));

	const bp_handle handles[] = { twice, others,   twice,	 0,	UINT64_MAX,
				      huge,  retained, retained, shared };
	test_equal(bp_release_batch(pool, handles, BP_ARRAY_SIZE(handles)), -EPERM);
	test_equal(test_stats(pool).live_buffers, 2);
	test_equal(bp_release_batch(pool, handles, 1), -ESTALE);
	test_ok(bp_release_batch(other, (bp_handle[]){ others, shared }, 2));
	test_equal(test_stats(pool).live_buffers, 0);
	bp_close(other);
	bp_close(pool);
}

DAEMON_TEST(test_send_stops_at_the_capacity_and_at_a_bad_handle)
{
	static const unsigned capacities[] = { 1, 2, 3, 64, 100, 128 };
	struct bp_buf bufs[BATCH];
	bp_handle handles[BATCH];
	size_t n = 0;

	test_daemon_start(daemon, "--size", "16M", NULL);

	bp_pool *pool = test_connect(daemon);
	for (size_t row = 0; row < BP_ARRAY_SIZE(capacities); row++) {
		const size_t capacity = capacities[row];
		bp_channel *channel = NULL;

		test_ok(bp_channel_open(pool, "c", capacities[row], &channel));
		test_ok(bp_alloc_batch(pool, 64, bufs, BATCH));
		take_handles(handles, bufs, BATCH);

		test_ok(bp_send_batch(channel, (bp_handle[]){ handles[0], handles[0] }, 2, &n, 0));
		test_equal(n, 1);
		test_ok(bp_recv(channel, bufs, 0));
		test_ok(bp_send_batch(channel, handles, BATCH, &n, 0));
		test_equal(n, capacity);
		test_equal(bp_send_batch(channel, handles + n, 2, &n, 0), -EAGAIN);
		test_check(daemon);

		test_ok(bp_recv_batch(channel, bufs, BATCH, &n, 0));
		test_equal(n, capacity);
		for (size_t i = 0; i < n; i++)
			test_equal(bufs[i].handle, handles[i]);
		test_ok(bp_release_batch(pool, handles, BATCH));
		bp_channel_close(channel);
		test_ok(bp_channel_remove(pool, "c"));
	}
	bp_close(pool);
}

#define PEERS 3
#define MESSAGES_EACH 20000U

struct peer {
	const struct test_daemon *daemon;
	uint64_t number, random;
	_Atomic uint64_t *n_received;
};

/* Every fiftieth message is shared, which a batch leaves to the single call. */
static int send_batches(void *argument)
{
	struct peer *peer = argument;
	bp_pool *pool = test_connect(peer->daemon);
	bp_channel *channel = NULL;
	struct bp_buf bufs[100];
	bp_handle handles[100];

	test_ok(bp_channel_open(pool, "c", 100, &channel));
	for (uint64_t next = 0; next < MESSAGES_EACH;) {
		const size_t wanted = 1 + test_random(&peer->random) % BP_ARRAY_SIZE(bufs);
		const size_t n = BP_MIN(wanted, MESSAGES_EACH - next);
		size_t n_sent = 0;

		test_ok(bp_alloc_batch(pool, 16 << (next % 9), bufs, n));
		take_handles(handles, bufs, n);
		for (size_t i = 0; i < n; i++, next++) {
			*(uint64_t *)bufs[i].data = next * PEERS + peer->number;
			if (next % 50 == 0)
				test_ok(bp_retain(pool, handles[i], NULL));
		}
		for (size_t done = 0; done < n; done += n_sent)
			test_ok(bp_send_batch(channel, handles + done, n - done, &n_sent, -1));
	}
	bp_close(pool);
	return 0;
}

static int receive_batches(void *argument)
{
	struct peer *peer = argument;
	bp_pool *pool = test_connect(peer->daemon);
	uint64_t least[PEERS] = { 0 };
	bp_channel *channel = NULL;
	struct bp_buf bufs[100];
	bp_handle handles[100];
	size_t n = 0;

	test_ok(bp_channel_open(pool, "c", 100, &channel));
	while (bp_recv_batch(channel, bufs, 1 + test_random(&peer->random) % 100, &n, -1) == 0) {
		for (size_t i = 0; i < n; i++) {
			const uint64_t number = *(uint64_t *)bufs[i].data;

			test_true(number >= least[number % PEERS]);
			least[number % PEERS] = number + 1;
			peer->n_received[number]++;
		}
		take_handles(handles, bufs, n);
		test_ok(bp_release_batch(pool, handles, n));
	}
	bp_close(pool);
	return 0;
}

DAEMON_TEST(test_rival_batches_deliver_once_and_in_order)
{
	const size_t n_messages = (size_t)PEERS * MESSAGES_EACH, bytes = n_messages * 8;
	_Atomic uint64_t *n_received = test_shared_new(bytes);
	pid_t senders[PEERS], receivers[PEERS];
	uint64_t random = test_seed();

	test_daemon_start(daemon, "--size", "256M", "--decay", "10ms", NULL);
	for (uint64_t i = 0; i < PEERS; i++) {
		struct peer peer = { daemon, i, test_random(&random), n_received };

		senders[i] = test_fork(send_batches, &peer);
		receivers[i] = test_fork(receive_batches, &peer);
	}
	for (size_t i = 0; i < PEERS; i++)
		test_join(senders[i]);

	bp_pool *pool = test_connect(daemon);
	test_await_live(pool, 0);
	test_check(daemon);
	test_ok(bp_channel_remove(pool, "c"));
	for (size_t i = 0; i < PEERS; i++)
		test_join(receivers[i]);
	for (size_t i = 0; i < n_messages; i++)
		test_equal(n_received[i], 1);
	test_equal(test_stats(pool).allocations, n_messages);
	test_equal(test_stats(pool).releases, n_messages);
	munmap((void *)n_received, bytes);
	bp_close(pool);
}

/* What the consumer hands back must come round again, or the pool would grow and grow. */
DAEMON_TEST(test_producer_reuses_what_its_consumer_releases)
{
	bp_channel *out = NULL, *in = NULL;
	struct bp_buf bufs[32];
	bp_handle handles[32];
	size_t n = 0;

	test_daemon_start(daemon, "--size", "1G", "--arenas", "2", "--max-order", "7", NULL);

	bp_pool *producer = test_connect(daemon), *consumer = test_connect(daemon);
	test_ok(bp_channel_open(producer, "c", 32, &out));
	test_ok(bp_channel_open(consumer, "c", 32, &in));
	for (unsigned round = 0; round < 500; round++) {
		test_ok(bp_alloc_batch(producer, 4096, bufs, 32));
		take_handles(handles, bufs, 32);
		test_ok(bp_send_batch(out, handles, 32, &n, 0));
		test_ok(bp_recv_batch(in, bufs, 32, &n, 0));
		test_ok(bp_release_batch(consumer, handles, 32));
	}
	test_true(test_stats(producer).committed_bytes <= 8 * BP_MIB);
	test_check(daemon);
	bp_close(consumer);
	bp_close(producer);
}
