/* Threads that use the same buffers, channels, names and ByteBufs at once. */
#include <string.h>

#include "tests/api/crew.h"
#include "tests/api/groups.h"
#include "tests/api/kinds.h"
#include "tests/api/traffic.h"

enum {
	N_THREADS = 6,
	N_ROUNDS = 10000
};

/* The slots hold no reference, so a handle in one may go stale at any moment. */
struct table {
	uint64_t seed;
	bp_pool *pools[2];
	_Atomic bp_handle slots[4];
};

/* A stamp depends on the handle, so a buffer that was reused under its holder shows. */
static bp_handle alloc_stamped(bp_pool *pool, size_t size)
{
	struct bp_buf buf;

	test_ok(bp_alloc(pool, size, &buf));
	test_fill(buf.data, BP_MIN(size, 64), buf.handle);
	return buf.handle;
}

static void assert_stamped(const struct bp_buf *buf)
{
	test_true(buf->size > 0 && test_verify(buf->data, BP_MIN(buf->size, 64), buf->handle));
}

/* Takes references to a buffer that its owner may be releasing, and gives them up by every road. */
static void borrow(bp_pool *pool, bp_channel *channel, bp_handle handle, uint64_t roll)
{
	struct bp_buf buf;
	const int r = bp_retain(pool, handle, &buf);

	if (r == -ESTALE)
		return;
	test_ok(r);
	assert_stamped(&buf);
	test_ok(bp_retain(pool, handle, NULL));
	if (roll % 8 == 0)
		test_ok(bp_name_put(pool, "latest", handle, 0));
	else if (bp_send(channel, handle, 0) < 0)
		test_ok(bp_release(pool, handle));
	assert_stamped(&buf);
	test_ok(bp_release(pool, handle));

	if ((roll % 8 == 1 ? bp_name_get(pool, "latest", &buf) : bp_recv(channel, &buf, 0)) == 0) {
		assert_stamped(&buf);
		test_ok(bp_release(pool, buf.handle));
	}
}

static void share(const struct member *self)
{
	struct table *table = self->shared;
	bp_pool *pool = table->pools[self->index % 2];
	bp_channel *channel = open_channel(pool, "road", 3);
	uint64_t random = table->seed + self->index;
	bp_handle own = alloc_stamped(pool, 1);

	for (unsigned i = 0; i < N_ROUNDS; i++) {
		const uint64_t roll = test_random(&random);
		_Atomic bp_handle *slot = &table->slots[roll % BP_ARRAY_SIZE(table->slots)];

		if ((roll >> 8) % 4 == 0) {
			test_ok(bp_release(pool, own));
			own = alloc_stamped(pool, 16U << (roll >> 16) % 12);
			*slot = own;
		} else {
			borrow(pool, channel, *slot, roll >> 16);
		}
	}
	test_ok(bp_release(pool, own));
}

static void share_between(const struct fixture *f, bp_pool *second)
{
	struct table table = { .seed = test_seed(), .pools = { f->pool, second } };

	crew_run(N_THREADS, share, f, &table);
	test_ok(bp_channel_remove(f->pool, "road"));
	test_ok(bp_name_remove(f->pool, "latest"));
	test_equal(test_stats(f->pool).live_buffers, 0);
}

static void test_threads_of_one_connection_share_buffers(void **state)
{
	const struct fixture *f = *state;

	share_between(f, f->pool);
}

/* Two connections map the region apart, so here ThreadSanitizer sees only their private state. */
static void test_threads_of_two_connections_share_buffers(void **state)
{
	const struct fixture *f = *state;
	bp_pool *second = test_connect(f->daemon);

	share_between(f, second);
	bp_close(second);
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

static void test_racing_releases_succeed_once_for_each_reference(void **state)
{
	const struct fixture *f = *state;
	struct hoard hoard = hoard_gather(f->pool, 64, 30000);

	for (size_t i = 0; i < hoard.n; i += 2)
		test_ok(bp_retain(f->pool, hoard.handles[i], NULL));
	crew_run(N_THREADS, release_them_all, f, &hoard);
	free(hoard.handles);
	test_equal(f->board->values[0], 45000);
	assert_whole_budget(f->pool, CHUNK_BYTES);
}

/* Together the threads never hold more than a quarter of the pool, so none may be refused. */
static void churn(const struct member *self)
{
	uint64_t random = *(const uint64_t *)self->shared + self->index;
	bp_handle handles[8] = { 0 };
	struct bp_buf buf;

	for (unsigned i = 0; i < N_ROUNDS; i++) {
		const uint64_t roll = test_random(&random);
		bp_handle *handle = &handles[roll % BP_ARRAY_SIZE(handles)];

		if (*handle) {
			test_ok(bp_lookup(self->f->pool, *handle, &buf));
			assert_stamped(&buf);
			test_ok(bp_release(self->f->pool, *handle));
		}
		*handle =
			alloc_stamped(self->f->pool, 1 + (roll >> 16) % (16U << (roll >> 8) % 11));
		if (self->index == 0 && i % 100 == 0)
			test_ok(bp_trim(self->f->pool));
		if (self->index == 1 && i % 100 == 0)
			test_stats(self->f->pool);
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(handles); i++)
		test_ok(bp_release(self->f->pool, handles[i]));
}

static void test_threads_churn_while_their_caches_are_taken(void **state)
{
	struct fixture *f = *state;
	uint64_t seed = test_seed();

	fixture_start(f, "--size", "3M", "--max-order", "6", "--arenas", "8", "--decay", "1ms");
	crew_run(N_THREADS, churn, f, &seed);
	alloc_filled(f->pool, 3 * BP_MIB, 0);
}

static void play(const struct member *self)
{
	traffic_play(self->shared, self->f->pool);
}

static void test_many_threads_get_each_message_once_and_in_order(void **state)
{
	static struct crew crew;

	for (unsigned capacity = 1; capacity < 100; capacity *= 7) {
		struct traffic *traffic = traffic_new(*state, capacity);

		crew_start(&crew, TRAFFIC_PARTIES, play, *state, traffic);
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

static void test_threads_share_one_channel_object(void **state)
{
	const struct fixture *f = *state;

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
		assert_null(views.original.data);
	}
}

int run_thread_sharing_tests(void)
{
	const struct CMUnitTest tests[] = {
		POOL_TEST(test_threads_of_one_connection_share_buffers),
		POOL_TEST(test_threads_of_two_connections_share_buffers),
		POOL_TEST(test_racing_releases_succeed_once_for_each_reference),
		BARE_TEST(test_threads_churn_while_their_caches_are_taken),
		POOL_TEST(test_many_threads_get_each_message_once_and_in_order),
		POOL_TEST(test_threads_share_one_channel_object),
		POOL_TEST(test_threads_grow_and_release_views_of_one_bytebuf),
	};

	return cmocka_run_group_tests_name("threads that share", tests, NULL, NULL);
}
