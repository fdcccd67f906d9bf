/* Threads that use the same buffers, channels, names and ByteBufs at once. */
#include "client/connect/connect.h"
#include "client/core/hooks.h"
#include "tests/api/contention.h"
#include "tests/api/crew.h"
#include "tests/api/kinds.h"
#include "tests/api/traffic.h"

enum {
	N_THREADS = 6
};

POOL_TEST(test_threads_of_one_connection_share_buffers)
{
	share_between(f, f->pool);
}

static void release_them_all(const struct member *self)
{
	const struct hoard *hoard = self->shared;
	uint64_t n_released = 0;

	step_done(self->f);
	step_await(self->f, N_THREADS);
	for (size_t i = 0; i < hoard->n; i++) {
		const int r = bp_release(hoard->pool, hoard->handles[i]);

		test_true(r == 0 || r == -ESTALE || r == -EPERM);
		n_released += r == 0;
	}
	self->f->board->values[0] += n_released;
}

POOL_TEST(test_racing_releases_succeed_once_for_each_reference)
{
	struct hoard hoard = hoard_gather(f->pool, 64, 30000);

	for (size_t i = 0; i < hoard.n; i += 2)
		test_ok(bp_retain(f->pool, hoard.handles[i], NULL));
	crew_run(N_THREADS, release_them_all, f, &hoard);
	free(hoard.handles);
	test_equal(f->board->values[0], 45000);
	assert_whole_budget(f->pool, CHUNK_BYTES);
}

BARE_TEST(test_threads_churn_while_their_caches_are_taken)
{
	/* A private pool runs the same code, and does the daemon's part where it can be watched. */
	test_ok(bp_pool_new_private(2 * POOL_BYTES, &f->pool));
	churn_and_trim(f);
}

static void play(const struct member *self)
{
	traffic_play(self->shared, self->f->pool);
}

POOL_TEST(test_many_threads_get_each_message_once_and_in_order)
{
	static struct crew crew;

	for (unsigned capacity = 1; capacity < 100; capacity *= 7) {
		struct traffic *traffic = traffic_new(f, capacity);

		crew_start(&crew, TRAFFIC_PARTIES, play, f, traffic);
		traffic_await(traffic);
		crew_join(&crew);
		traffic_free(traffic);
	}
}

static void relay(const struct member *self)
{
	bp_channel *channel = self->shared;
	uint64_t sum = 0;
	int fd = -1;

	test_ok(bp_channel_fd(channel, self->index % 2, &fd));
	self->f->board->values[1 + self->index] = (uint64_t)fd;
	for (uint64_t i = 0; i < 1000; i++)
		if (self->index % 2)
			test_ok(send_number(self->f->pool, channel, i, -1));
		else
			sum += recv_number(self->f->pool, channel, -1);
	self->f->board->values[0] += sum;
}

POOL_TEST(test_threads_share_one_channel_object)
{
	crew_run(4, relay, f, open_channel(f->pool, "shared", 2));
	test_equal(f->board->values[0], 999 * 1000);
	test_equal(f->board->values[1], f->board->values[3]);
	test_equal(f->board->values[2], f->board->values[4]);
}

struct views {
	struct bp_bytebuf original; /* with a reference for each thread */
	struct bp_bytebuf own[N_THREADS];
};

static void grow_a_view(const struct member *self)
{
	struct views *views = self->shared;
	struct bp_bytebuf *own = &views->own[self->index];
	struct bp_bytebuf slice;

	test_ok(bp_bytebuf_slice(&views->original, 2, 3, &slice));
	test_ok(bp_bytebuf_release(&views->original));
	assert_reads(&slice, "are");
	test_ok(bp_bytebuf_release(&slice));

	/* Whichever thread comes last has the memory alone, and moves the bytes in it. */
	test_ok(bp_bytebuf_skip(own, 1));
	test_ok(bp_bytebuf_discard_read_bytes(own));
	test_ok(bp_bytebuf_write_u8(own, '!'));
	assert_reads(own, "hared!");
	test_ok(bp_bytebuf_release(own));
}

FOR_EACH_KIND(test_threads_grow_and_release_views_of_one_bytebuf)
{
	for (unsigned round = 0; round < 30; round++) {
		struct views views = { .original = bytebuf_of(allocator, "shared") };

		for (unsigned i = 0; i < N_THREADS; i++) {
			test_ok(bp_bytebuf_duplicate(&views.original, &views.own[i]));
			test_ok(bp_bytebuf_retain(&views.original));
		}
		test_ok(bp_bytebuf_release(&views.original));
		crew_run(N_THREADS, grow_a_view, f, &views);
		test_true(!views.original.data);
	}
}
