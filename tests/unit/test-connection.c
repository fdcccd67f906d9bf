/* Corners of a connection that only its insides can steer into, or show. */
#include <malloc.h>
#include <sys/mman.h>

#include "client/alloc/quota.h"
#include "client/connect/connect.h"
#include "shm/alloc/reclaim.h"
#include "shm/cache/table.h"
#include "tests/harness/harness.h"

static struct bp_buf must_alloc(bp_pool *pool, size_t size)
{
	struct bp_buf buf = { 0 };

	test_ok(bp_alloc(pool, size, &buf));
	return buf;
}

TEST(test_stale_bin_never_claims_a_buffer_of_another_class)
{
	bp_pool *pool = NULL;

	test_ok(bp_pool_new_private(16 * BP_MIB, &pool));

	const bp_handle large = must_alloc(pool, 64 * BP_KIB).handle;
	_Atomic uint64_t *word = &pool->region.records[bp_handle_index(large)].word;
	test_ok(bp_release(pool, large));
	const uint64_t cached_large = *word;

	/* The record serves a smaller class, and its generation comes full circle. */
	bp_reclaim(&pool->region, BP_WAIT_PROBE);
	*word = large & BP_TAG_MASK;
	const bp_handle small = must_alloc(pool, 8 * BP_KIB).handle;
	const struct bp_buf neighbour = must_alloc(pool, 8 * BP_KIB);
	test_ok(bp_release(pool, small));
	test_equal(*word, cached_large);

	const struct bp_buf got = must_alloc(pool, 64 * BP_KIB);
	test_true((uint8_t *)got.data > (uint8_t *)neighbour.data);
	test_equal(test_stats(pool).live_bytes, 72 * BP_KIB);
	bp_close(pool);
}

static bool is_resident(void *address)
{
	const uintptr_t offset = (uintptr_t)address % (uintptr_t)sysconf(_SC_PAGESIZE);
	unsigned char resident = 0;

	test_ok(mincore((uint8_t *)address - offset, 1, &resident));
	return resident & 1;
}

/* On a full file system, touching that hole would raise SIGBUS. */
TEST(test_fast_paths_never_touch_a_returned_chunk)
{
	bp_pool *pool = NULL;

	test_ok(bp_pool_new_private(64 * BP_MIB, &pool));

	const bp_handle filler = must_alloc(pool, 16 * BP_MIB).handle;
	const bp_handle handle = must_alloc(pool, 64 * BP_KIB).handle;
	struct bp_record *record = &pool->region.records[bp_handle_index(handle)];
	test_ok(bp_release(pool, handle));
	test_ok(bp_release(pool, filler));
	test_true(is_resident(record));
	test_ok(bp_trim(pool));

	test_equal(bp_release(pool, handle), -ESTALE);
	must_alloc(pool, 16);
	must_alloc(pool, 64 * BP_KIB);
	test_true(!is_resident(record));
	bp_close(pool);
}

/* Two pools have the same handles, and malloc() gives the second the memory of the first's bins. */
TEST(test_bin_never_gives_an_address_of_a_closed_pool)
{
	bp_pool *closed = NULL, *pool = NULL;
	struct bp_buf bufs[3];

	mallopt(M_MMAP_THRESHOLD, 16 * BP_MIB);
	mallopt(M_TRIM_THRESHOLD, 16 * BP_MIB);
	test_ok(bp_pool_new_private(16 * BP_MIB, &closed));
	test_ok(bp_pool_new_private(16 * BP_MIB, &pool));
	for (size_t i = 0; i < 3; i++)
		bufs[i] = must_alloc(closed, 1024);
	for (size_t i = 0; i < 3; i++)
		test_ok(bp_release(closed, bufs[i].handle));
	bp_close(closed);

	/*
	 * The buffer allocated last goes into the bin's third place, which this pool has not used.
	 */
	for (size_t i = 0; i < 3; i++)
		bufs[i] = must_alloc(pool, 1024);
	test_ok(bp_release(pool, bufs[2].handle));
	bufs[2] = must_alloc(pool, 1024);
	for (size_t i = 0; i < 3; i++)
		test_ok(bp_release(pool, bufs[i].handle));
	test_true(must_alloc(pool, 1024).data == bufs[2].data);
	bp_close(pool);
}

static int expect_hazard_in_sight(void *argument)
{
	bp_pool *pool = argument;
	const bp_handle handle = must_alloc(pool, 1024).handle;
	bool seen = false;

	for (uint32_t number = 0; number < bp_cache_entries_end(&pool->region); number++)
		seen |= bp_cache_entry_token(&pool->region, number) &&
			bp_cache_entry_at(&pool->region, number)->hazard == handle;
	test_true(seen);
	return 0;
}

/* A taker looks only at entries with a current token, and a fork changes a private pool's token. */
TEST(test_forked_thread_shows_takers_what_it_claims)
{
	bp_pool *pool = NULL;

	test_ok(bp_pool_new_private(16 * BP_MIB, &pool));
	test_ok(bp_release(pool, must_alloc(pool, 1024).handle));
	test_join(test_fork(expect_hazard_in_sight, pool));
	bp_close(pool);
}

DAEMON_TEST(test_thread_refused_by_the_quota_gives_up_its_whole_cache)
{
	struct bp_buf buf;

	test_daemon_start(daemon, "--size", "64M", "--quota", "1M", NULL);

	bp_pool *pool = test_connect(daemon);
	test_ok(bp_release(pool, must_alloc(pool, 64 * BP_KIB).handle));
	must_alloc(pool, BP_MIB);
	for (unsigned i = 0; i < 2; i++)
		test_equal(bp_alloc(pool, 64 * BP_KIB, &buf), -EDQUOT);
	test_ok(bp_trim(pool));
	test_equal(test_stats(pool).cached_bytes, 0);
	bp_close(pool);
}

DAEMON_TEST(test_removing_a_channel_leaves_the_charge_right)
{
	bp_channel *channel = NULL;

	test_daemon_start(daemon, "--size", "16M", NULL);

	bp_pool *pool = test_connect(daemon);
	const bp_handle handle = must_alloc(pool, 4096).handle;
	test_ok(bp_channel_open(pool, "c", 4, &channel));
	test_ok(bp_retain(pool, handle, NULL));
	test_ok(bp_retain(pool, handle, NULL));
	test_ok(bp_send(channel, handle, 0));
	test_ok(bp_channel_remove(pool, "c"));
	test_equal(bp_pool_held_bytes(pool), 4096);
	test_ok(bp_release(pool, handle));
	test_ok(bp_release(pool, handle));
	test_equal(bp_pool_held_bytes(pool), 0);
	bp_close(pool);
}

/* Were a share to rise, a thread that adds them up while others work could count too much. */
DAEMON_TEST(test_no_cache_gains_a_share_without_a_reservation)
{
	bp_channel *channel = NULL;
	struct bp_buf buf;

	test_daemon_start(daemon, "--size", "16M", "--quota", "1M", NULL);

	bp_pool *pool = test_connect(daemon);
	test_ok(bp_channel_open(pool, "c", 4, &channel));
	test_ok(bp_send(channel, must_alloc(pool, 4096).handle, 0));

	bp_quota_unreserve(pool, bp_cache_get(pool));
	bp_cache_get(pool)->n_until_reserving = 100;

	const int64_t before = bp_cache_get(pool)->held_bytes;
	test_ok(bp_recv(channel, &buf, 0));
	test_equal(bp_cache_get(pool)->held_bytes, before);
	test_equal(bp_pool_held_bytes(pool), 4096);
	bp_close(pool);
}

static atomic_bool came_through;

static void *work_while_cancelled(void *daemon)
{
	const char *socket = ((struct test_daemon *)daemon)->socket;
	bp_channel *channel = NULL;
	bp_pool *pool = NULL;
	struct bp_buf buf;
	int fd;

	pthread_cancel(pthread_self());
	bool ok = !bp_connect(socket, &pool) && !bp_channel_open(pool, "c", 1, &channel) &&
		  !bp_channel_fd(channel, BP_CHANNEL_MESSAGE, &fd) &&
		  !bp_alloc(pool, 20 * BP_MIB, &buf) && !bp_send(channel, buf.handle, -1) &&
		  bp_alloc(pool, 20 * BP_MIB, &buf) == -ENOMEM && !bp_recv(channel, &buf, -1);
	ok = ok && bp_recv(channel, &buf, 20) == -ETIMEDOUT && bp_recv(channel, &buf, 0) == -EAGAIN;
	bp_channel_close(channel);
	bp_close(pool);
	came_through = ok;
	return NULL;
}

DAEMON_TEST(test_no_call_is_a_cancellation_point)
{
	pthread_t thread;

	test_daemon_start(daemon, "--size", "32M", NULL);
	test_ok(pthread_create(&thread, NULL, work_while_cancelled, daemon));
	test_ok(pthread_join(thread, NULL));
	test_true(came_through);
}

TEST(test_only_low_unknown_flags_refuse_a_region)
{
	static const struct {
		uint32_t flag;
		int result;
	} rows[] = { { 1U << 4, -EPROTONOSUPPORT },
		     { 1U << 15, -EPROTONOSUPPORT },
		     { 1U << 16, 0 } };
	struct bp_identity identity;
	struct bp_shape shape;

	bp_shape_init(&shape);
	for (size_t i = 0; i < BP_ARRAY_SIZE(rows); i++) {
		const int fd = memfd_create("region", MFD_CLOEXEC);

		test_ok(bp_identity_init(&identity, &shape, rows[i].flag, 0));
		test_ok(bp_region_format(&identity, fd, -1));
		test_equal(bp_identity_read(&identity, fd), rows[i].result);
		close(fd);
	}
}
