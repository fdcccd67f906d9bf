/*
 * What others can do, and what a client finds afterwards, when it is stopped at an awkward point.
 */
#include <signal.h>

#include "shm/region/lock.h"
#include "tests/crash/worker.h"
#include "tests/kill/coverage.h"

enum {
	OLD_RANGE = 111,
	NEW_RANGE = 222
};

static int receive_slowly(void *fixture)
{
	bp_channel *channel;
	struct bp_buf buf;

	test_ok(bp_channel_open(fixture_connect(fixture), "slices", 1, &channel));
	bp_kill_point_arm("receive.chosen", 0, SIGSTOP);
	test_ok(bp_recv(channel, &buf, 0));
	test_equal(buf.size, NEW_RANGE);
	return EXIT_SUCCESS;
}

/* After a whole round of tickets, the word that the receiver chose reads the same again. */
CRASH_TEST(test_stalled_receiver_gets_the_range_of_its_own_message)
{
	struct bp_buf whole, slice;
	bp_channel *channel;

	fixture_start(fixture);

	bp_pool *pool = test_connect(fixture->daemon);
	test_ok(bp_channel_open(pool, "slices", 1, &channel));
	test_ok(bp_alloc(pool, 1000, &whole));
	test_ok(bp_retain(pool, whole.handle, NULL));
	test_ok(bp_send_range(channel, whole.handle, 0, OLD_RANGE, 0));

	const pid_t pid = test_fork(receive_slowly, fixture);
	test_true(test_await_stop(pid));
	for (unsigned i = 0; i <= BP_TICKET_MASK; i++) {
		test_ok(bp_recv(channel, &slice, 0));
		test_equal(slice.size, i == 0 ? OLD_RANGE : NEW_RANGE);
		test_ok(bp_send_range(channel, whole.handle, 0, NEW_RANGE, 0));
	}
	test_ok(kill(pid, SIGCONT));
	test_join(pid);
	test_equal(bp_recv(channel, &slice, 0), -EAGAIN);

	test_ok(bp_release(pool, whole.handle));
	fixture_await_clients(pool, 1);
	test_check(fixture->daemon);
	fixture_assert_empty(pool);
	bp_close(pool);
}

/* A call on a second thread, which has to wait for a stopped process. */
struct waiter {
	bp_pool *pool;
	pthread_t thread;
	atomic_bool done;
};

/* The waiter must still be waiting, and succeeds once the stopped process has gone on. */
static void relieve(struct waiter *waiter, pid_t stopped)
{
	test_true(!waiter->done);
	test_ok(kill(stopped, SIGCONT));
	test_ok(pthread_join(waiter->thread, NULL));
	test_join(stopped);
	bp_close(waiter->pool);
}

static int stop_with_arena(void *fixture)
{
	bp_pool *pool = fixture_connect(fixture);
	struct bp_buf buf;

	test_ok(bp_alloc(pool, 100, &buf));
	test_ok(bp_release(pool, buf.handle));
	bp_kill_point_arm("arena.locked", 0, SIGSTOP);
	test_ok(bp_trim(pool));
	return EXIT_SUCCESS;
}

static void *allocate_all(void *argument)
{
	struct waiter *waiter = argument;
	struct bp_buf buf;

	test_ok(bp_alloc(waiter->pool, test_stats(waiter->pool).size_bytes, &buf));
	waiter->done = true;
	return NULL;
}

CRASH_TEST(test_huge_buffer_waits_for_idle_memory_in_a_locked_arena)
{
	fixture_start(fixture);

	struct waiter waiter = { .pool = test_connect(fixture->daemon) };
	const _Atomic uint32_t *lock = &waiter.pool->region.arenas[0].lock.word;
	const pid_t pid = test_fork(stop_with_arena, fixture);

	test_true(test_await_stop(pid));
	test_ok(pthread_create(&waiter.thread, NULL, allocate_all, &waiter));
	test_eventually(*lock & BP_LOCK_STALLED);

	/* Time enough to give up, for one that is going to. */
	usleep(50000);
	relieve(&waiter, pid);
}

static int stop_with_table_lock(void *fixture)
{
	bp_channel *channel;

	bp_kill_point_arm("channel.described", 0, SIGSTOP);
	test_ok(bp_channel_open(fixture_connect(fixture), "half made", 1, &channel));
	return EXIT_SUCCESS;
}

static void *create_channel(void *argument)
{
	struct waiter *waiter = argument;
	bp_channel *channel;

	test_ok(bp_channel_open(waiter->pool, "new", 1, &channel));
	waiter->done = true;
	return NULL;
}

CRASH_TEST(test_held_table_lock_delays_only_changes)
{
	struct worker first, second;

	fixture_start(fixture);

	struct waiter waiter = { .pool = test_connect(fixture->daemon) };
	worker_init(&first, fixture, waiter.pool, 0);

	const pid_t pid = test_fork(stop_with_table_lock, fixture);
	test_true(test_await_stop(pid));
	test_ok(pthread_create(&waiter.thread, NULL, create_channel, &waiter));
	test_eventually(waiter.pool->region.header->table_lock.word & BP_LOCK_WAITED);

	worker_init(&second, fixture, waiter.pool, 0);
	test_true(worker_alloc(&first, 100));
	test_equal(worker_send(&first, 1), 1);
	test_equal(worker_receive(&second, 1, 0), 1);
	worker_fini(&first);
	worker_fini(&second);
	relieve(&waiter, pid);
}
