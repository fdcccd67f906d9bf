/* What a channel carries, and how much. */
#include <limits.h>
#include <stdio.h>

#include "shm/region/shape.h"
#include "tests/api/traffic.h"

POOL_TEST(test_capacity_is_exact_on_every_lap)
{
	static const unsigned capacities[] = {
		1, 2, 3, 5, 7, 100, 1000, BP_CHANNEL_CAPACITY_MAX - 1, BP_CHANNEL_CAPACITY_MAX
	};
	struct bp_buf buf;

	for (size_t i = 0; i < BP_ARRAY_SIZE(capacities); i++) {
		bp_channel *channel = open_channel(f->pool, "ring", capacities[i]);
		uint64_t n_sent = 0;
		uint64_t n_received = 0;

		/* It is drained unevenly, so that it is full at many positions of the ring. */
		for (unsigned lap = 0; lap < 2 + 1000 / capacities[i]; lap++) {
			while (send_number(f->pool, channel, n_sent, 0) == 0)
				n_sent++;
			test_equal(n_sent - n_received, capacities[i]);
			for (unsigned n = 0; n <= capacities[i] * 2 / 3; n++)
				test_equal(recv_number(f->pool, channel, 0), n_received++);
		}
		while (n_received < n_sent)
			test_equal(recv_number(f->pool, channel, 0), n_received++);
		test_equal(bp_recv(channel, &buf, 0), -EAGAIN);
		bp_channel_close(channel);
		test_ok(bp_channel_remove(f->pool, "ring"));
	}
}

POOL_TEST(test_order_holds_when_the_counters_wrap)
{
	bp_channel *channel = open_channel(f->pool, "ring", 3);

	test_ok(send_number(f->pool, channel, 0, 0));
	for (uint64_t i = 1; i < 3 * BP_CHANNEL_CAPACITY_MAX; i++) {
		test_ok(send_number(f->pool, channel, i, 0));
		test_equal(recv_number(f->pool, channel, 0), i - 1);
	}
}

POOL_TEST(test_first_open_fixes_the_capacity)
{
	bp_channel *channel = NULL;

	test_equal(bp_channel_open(f->pool, "new", 0, &channel), -EINVAL);
	test_equal(bp_channel_open(f->pool, "new", BP_CHANNEL_CAPACITY_MAX + 1, &channel), -EINVAL);
	test_equal(bp_channel_open(f->pool, "new", UINT_MAX, &channel), -EINVAL);
	test_equal(bp_channel_remove(f->pool, "new"), -ENOENT);
	test_true(!channel);

	bp_channel_close(open_channel(f->pool, "new", 1));
	channel = open_channel(f->pool, "new", 100);
	test_ok(send_number(f->pool, channel, 1, 0));
	test_equal(send_number(f->pool, channel, 2, 0), -EAGAIN);
}

POOL_TEST(test_table_of_channels_has_its_limit)
{
	bp_channel *channel = NULL;
	char name[16];

	for (unsigned i = 0; i < BP_CHANNELS_MAX; i++) {
		snprintf(name, sizeof(name), "%u", i);
		channel = open_channel(f->pool, name, 1);
		test_ok(send_number(f->pool, channel, i, 0));
		bp_channel_close(channel);
	}
	test_equal(bp_channel_open(f->pool, "one more", 1, &channel), -ENOSPC);
	test_equal(recv_number(f->pool, open_channel(f->pool, "1000", 1), 0), 1000);
	test_ok(bp_channel_remove(f->pool, "7"));
	test_ok(send_number(f->pool, open_channel(f->pool, "one more", 1), 0, 0));
}

POOL_TEST(test_one_buffer_can_be_queued_many_times)
{
	bp_channel *channels[] = { open_channel(f->pool, "a", 50), open_channel(f->pool, "b", 50) };
	const struct bp_buf whole = alloc_filled(f->pool, 1000, 1);
	struct bp_buf buf;

	for (size_t i = 0; i < 100; i++) {
		test_ok(bp_retain(f->pool, whole.handle, NULL));
		test_ok(i % 3 ? bp_send_range(channels[i % 2], whole.handle, i, 2 * i, 0)
			      : bp_send(channels[i % 2], whole.handle, 0));
	}
	test_ok(bp_release(f->pool, whole.handle));
	for (size_t i = 0; i < 100; i++) {
		const size_t offset = i % 3 ? i : 0;

		test_ok(bp_recv(channels[i % 2], &buf, 0));
		test_equal(buf.handle, whole.handle);
		test_same(buf.data, (uint8_t *)whole.data + offset);
		test_equal(buf.size, i % 3 ? 2 * i : whole.size);
		test_equal(buf.capacity, whole.capacity - offset);
		test_ok(bp_release(f->pool, buf.handle));
	}
	test_equal(bp_retain(f->pool, whole.handle, NULL), -ESTALE);
}

POOL_TEST(test_range_lies_within_the_buffer_and_lasts_one_trip)
{
	bp_channel *channel = open_channel(f->pool, "ranges", 1);
	const struct bp_buf whole = alloc_filled(f->pool, 64, 1);
	struct bp_buf buf;

	test_equal(bp_send_range(channel, whole.handle, 0, 65, 0), -EINVAL);
	test_equal(bp_send_range(channel, whole.handle, 65, 0, 0), -EINVAL);
	test_equal(bp_send_range(channel, whole.handle, 2, UINT32_MAX, 0), -EINVAL);
	test_true(bp_send_range(channel, whole.handle, 2, SIZE_MAX, 0) < 0);
	test_true(bp_send_range(channel, whole.handle, 4 * BP_GIB, 1, 0) < 0);

	test_ok(bp_send_range(channel, whole.handle, 64, 0, 0));
	test_ok(bp_recv(channel, &buf, 0));
	test_equal(buf.size + buf.capacity, 0);
	test_ok(bp_send(channel, buf.handle, 0));
	test_ok(bp_recv(channel, &buf, 0));
	test_equal_bytes(&buf, &whole, sizeof(buf));
}

POOL_TEST(test_batches_move_what_they_can)
{
	bp_channel *channel = open_channel(f->pool, "batches", 5);
	bp_handle handles[8];
	struct bp_buf bufs[8];
	size_t n = 0;

	for (size_t i = 0; i < BP_ARRAY_SIZE(handles); i++)
		handles[i] = alloc_number(f->pool, i);
	test_equal(bp_send_batch(channel, handles, 0, &n, 0), -EINVAL);
	test_equal(bp_recv_batch(channel, bufs, 0, &n, 0), -EINVAL);

	test_ok(bp_send_batch(channel, handles, 8, &n, -1));
	test_equal(n, 5);
	test_equal(bp_send_batch(channel, &handles[5], 3, &n, 0), -EAGAIN);
	test_ok(bp_recv_batch(channel, bufs, 2, &n, -1));
	test_equal(n, 2);

	/* A bad handle ends the batch, and is the next call's error. */
	test_ok(bp_release(f->pool, handles[6]));
	test_ok(bp_send_batch(channel, &handles[5], 3, &n, -1));
	test_equal(n, 1);
	test_equal(bp_send_batch(channel, &handles[6], 2, &n, -1), -ESTALE);
	test_ok(bp_release(f->pool, handles[7]));

	test_ok(bp_recv_batch(channel, &bufs[2], 6, &n, -1));
	test_equal(n, 4);
	for (size_t i = 0; i < 6; i++)
		test_equal(take_number(f->pool, &bufs[i]), i);
	test_equal(bp_recv_batch(channel, bufs, 8, &n, 0), -EAGAIN);
}

POOL_TEST(test_removal_releases_the_queue_and_frees_the_name)
{
	bp_channel *old = open_channel(f->pool, "name", 4);
	const bp_handle kept = alloc_filled(f->pool, 100, 1).handle;
	struct bp_buf buf;

	test_ok(send_number(f->pool, old, 1, 0));
	test_ok(bp_retain(f->pool, kept, NULL));
	test_ok(bp_send(old, kept, 0));
	test_ok(bp_channel_remove(f->pool, "name"));
	test_equal(bp_channel_remove(f->pool, "name"), -ENOENT);
	test_equal(test_stats(f->pool).live_buffers, 1);

	/* The old object never reaches a new channel, however often the table is reused. */
	for (unsigned i = 0; i < 2 * BP_CHANNELS_MAX; i++) {
		bp_channel *fresh = open_channel(f->pool, "name", 1 + i % 5);

		test_ok(send_number(f->pool, fresh, i, 0));
		test_equal(bp_recv(old, &buf, -1), -EPIPE);
		test_equal(bp_send(old, kept, -1), -EPIPE);
		test_ok(bp_channel_remove(f->pool, "name"));
		bp_channel_close(fresh);
	}
	test_ok(bp_release(f->pool, kept));
	test_equal(test_stats(f->pool).live_buffers, 0);
}

struct party {
	const struct fixture *f;
	struct traffic *traffic;
};

static int play(void *argument)
{
	const struct party *party = argument;

	traffic_play(party->traffic, test_connect(party->f->daemon));
	return 0;
}

POOL_TEST(test_many_processes_get_each_message_once_and_in_order)
{
	static const unsigned capacities[] = { 1, 3, 100 };

	for (size_t i = 0; i < BP_ARRAY_SIZE(capacities); i++) {
		struct party party = { .f = f, .traffic = traffic_new(f, capacities[i]) };
		pid_t children[TRAFFIC_PARTIES];

		for (size_t j = 0; j < TRAFFIC_PARTIES; j++)
			children[j] = test_fork(play, &party);
		traffic_await(party.traffic);
		for (size_t j = 0; j < TRAFFIC_PARTIES; j++)
			test_join(children[j]);
		traffic_free(party.traffic);
	}
}
