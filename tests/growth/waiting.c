/* bp_alloc_wait(): what ends a wait, and in which order waiters are served. */
#include <signal.h>

#include "client/alloc/alloc.h"
#include "client/core/pool.h"
#include "shm/alloc/waiters.h"
#include "tests/harness/fixture.h"

#define SMALL_BYTES (64 * BP_KIB)

/* The board's values. */
enum {
	N_SERVED,
	STOP,
	N_ROUNDS
};

struct wish {
	const struct fixture *f;
	size_t size;
	uint64_t turn; /* how many must have been served before it */
};

static int wait_for_ever(void *argument)
{
	const struct wish *wish = argument;
	bp_pool *pool = test_connect(wish->f->daemon);
	struct bp_buf buf;

	test_ok(bp_alloc_wait(pool, wish->size, &buf, -1));
	test_true(buf.size == wish->size && buf.capacity >= buf.size);
	test_equal(wish->f->board->values[N_SERVED]++, wish->turn);
	test_ok(bp_release(pool, buf.handle));
	bp_close(pool);
	return EXIT_SUCCESS;
}

/* Returns once the child has joined the queue. */
static pid_t start_waiter(const struct fixture *f, size_t size, uint64_t turn)
{
	const struct bp_waiter_table *table = bp_waiters(&f->pool->region);
	const uint32_t ticket = table->next_ticket;
	const pid_t pid = test_fork(wait_for_ever, &(struct wish){ f, size, turn });

	test_eventually(table->next_ticket != ticket);
	await_sleep(pid);
	return pid;
}

static struct hoard fill_pool(bp_pool *pool)
{
	const struct hoard hoard = hoard_gather(pool, SMALL_BYTES, POOL_BYTES / PAGE_BYTES);

	test_equal(hoard.n, POOL_BYTES / SMALL_BYTES);
	return hoard;
}

static void release_one(struct hoard *hoard)
{
	test_ok(bp_release(hoard->pool, hoard->handles[--hoard->n]));
}

POOL_TEST(test_a_wait_ends_with_its_timeout)
{
	const _Atomic uint64_t *n_failures = &f->pool->region.header->counters.n_failures;
	struct hoard hoard = fill_pool(f->pool);
	struct bp_buf buf = { .size = 7 };

	test_equal(bp_alloc_wait(f->pool, 100, &buf, 0), -ENOMEM);
	for (size_t size = 100; size <= POOL_BYTES; size *= 300) {
		const uint64_t start_ns = bp_now_ns(), n_before = *n_failures;

		test_equal(bp_alloc_wait(f->pool, size, &buf, 30), -ETIMEDOUT);
		test_true(bp_now_ns() - start_ns >= 30 * BP_NS_PER_MS);
		test_equal(*n_failures, n_before + 1);
	}
	test_equal(buf.size, 7);
	test_equal(bp_waiters_count(&f->pool->region), 0);
	test_true(!bp_waiters_go_first(&f->pool->region, POOL_BYTES));
	hoard_release(&hoard);
}

BARE_TEST(test_what_waiting_cannot_mend_fails_at_once)
{
	struct bp_buf buf, other;

	fixture_start(f, SMALL_POOL, "--quota", "1M");
	test_equal(bp_alloc_wait(NULL, 1, &buf, -1), -EINVAL);
	test_equal(bp_alloc_wait(f->pool, 0, &buf, -1), -EINVAL);
	test_equal(bp_alloc_wait(f->pool, 1, NULL, -1), -EINVAL);
	test_equal(bp_alloc_wait(f->pool, 1, &buf, -2), -EINVAL);
	test_equal(bp_alloc_wait(f->pool, POOL_BYTES + 1, &buf, -1), -E2BIG);
	test_equal(bp_alloc_wait(f->pool, SIZE_MAX, &buf, -1), -E2BIG);
	test_ok(bp_alloc_wait(f->pool, BP_MIB, &buf, -1));
	test_equal(bp_alloc_wait(f->pool, 1, &other, -1), -EDQUOT);
}

/* The buffer goes into the cache of a thread that does nothing more, and no daemon helps. */
POOL_TEST(test_a_release_ends_a_wait)
{
	struct hoard hoard = fill_pool(f->pool);
	const pid_t pid = start_waiter(f, 100, 0);

	test_daemon_stop(f->daemon, SIGKILL);
	release_one(&hoard);
	test_join(pid);
	hoard_release(&hoard);
}

static int fill_and_pause(void *argument)
{
	const struct fixture *f = argument;

	fill_pool(test_connect(f->daemon));
	step_done(f);
	return pause();
}

POOL_TEST(test_a_death_ends_a_wait)
{
	const pid_t holder = test_fork(fill_and_pause, f);

	step_await(f, 1);

	const pid_t pid = start_waiter(f, POOL_BYTES, 0);
	test_kill(holder);
	test_join(pid);
}

/* One buffer's room passes from each to the next. */
POOL_TEST(test_waiters_are_served_oldest_first)
{
	struct hoard hoard = fill_pool(f->pool);
	pid_t pids[12];

	for (unsigned i = 0; i < BP_ARRAY_SIZE(pids); i++)
		pids[i] = start_waiter(f, SMALL_BYTES, i);
	release_one(&hoard);
	for (unsigned i = 0; i < BP_ARRAY_SIZE(pids); i++)
		test_join(pids[i]);
	hoard_release(&hoard);
}

/* It holds each buffer for a moment, and asks for the next as soon as it has released one. */
static int churn(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	struct bp_buf buf;

	while (!f->board->values[STOP]) {
		test_ok(bp_alloc_wait(pool, CHUNK_BYTES, &buf, -1));
		f->board->values[N_ROUNDS]++;
		usleep(2000);
		test_ok(bp_release(pool, buf.handle));
	}
	bp_close(pool);
	return EXIT_SUCCESS;
}

/* The small ones want more than the pool has, so without an order it would never be empty. */
POOL_TEST(test_small_waiters_do_not_starve_a_large_one)
{
	struct bp_buf buf;
	pid_t pids[24];

	for (unsigned i = 0; i < BP_ARRAY_SIZE(pids); i++)
		pids[i] = test_fork(churn, f);
	for (unsigned round = 0; round < 3; round++) {
		const uint64_t n_rounds = f->board->values[N_ROUNDS];

		test_eventually(f->board->values[N_ROUNDS] > n_rounds + 100);
		test_ok(bp_alloc_wait(f->pool, POOL_BYTES, &buf, -1));
		test_ok(bp_release(f->pool, buf.handle));
	}
	f->board->values[STOP] = true;
	for (unsigned i = 0; i < BP_ARRAY_SIZE(pids); i++)
		test_join(pids[i]);
}

/* The large ones wait for a buffer that is released only after a small allocation. */
POOL_TEST(test_a_large_waiter_yields_rather_than_deadlock)
{
	struct bp_buf held = alloc_filled(f->pool, 100, 1), more;
	const pid_t first = start_waiter(f, POOL_BYTES, 0), second = start_waiter(f, POOL_BYTES, 1);

	test_ok(bp_alloc_wait(f->pool, 100, &more, 0));
	test_ok(bp_release(f->pool, more.handle));
	test_ok(bp_alloc_wait(f->pool, 100, &more, -1));
	test_ok(bp_release(f->pool, more.handle));
	test_ok(bp_release(f->pool, held.handle));
	test_join(first);
	test_join(second);
}

/* For longer than a waiter keeps the order, no small call has to queue. */
static void assert_small_calls_pass(bp_pool *pool, struct bp_buf *replaced)
{
	const uint64_t end_ns = bp_now_ns() + 600 * BP_NS_PER_MS;
	struct bp_buf buf;

	test_eventually(bp_waiters_go_first(&pool->region, POOL_BYTES));
	while (bp_now_ns() < end_ns) {
		test_true(!bp_waiters_go_first(&pool->region, PAGE_BYTES));
		test_ok(bp_alloc_wait(pool, PAGE_BYTES, &buf, PATIENCE_MS));
		test_ok(bp_release(pool, buf.handle));
		if (replaced) {
			test_ok(bp_alloc(pool, replaced->size, &buf));
			test_ok(bp_release(pool, replaced->handle));
			*replaced = buf;
		}
		usleep(1000);
	}
}

POOL_TEST(test_a_waiter_kept_out_by_a_lasting_buffer_holds_up_nobody)
{
	const struct bp_buf held = alloc_filled(f->pool, CHUNK_BYTES, 1);
	const pid_t pid = start_waiter(f, POOL_BYTES, 0);

	assert_small_calls_pass(f->pool, NULL);
	test_ok(bp_release(f->pool, held.handle));
	test_join(pid);
}

/* The budget has room, but each buffer with memory of its own takes a place. */
POOL_TEST(test_a_waiter_that_finds_no_place_holds_up_nobody)
{
	struct bp_buf bufs[2 * POOL_BYTES / CHUNK_BYTES];
	const struct bp_buf first = alloc_filled(f->pool, PAGE_BYTES, 1);
	size_t n = 0;

	while (bp_alloc_unpooled(f->pool, PAGE_BYTES, &bufs[n], NULL) == 0)
		n++;
	test_true(test_stats(f->pool).live_bytes < CHUNK_BYTES);

	const pid_t pid = start_waiter(f, CHUNK_BYTES, 0);
	assert_small_calls_pass(f->pool, NULL);
	while (n > 0)
		test_ok(bp_release(f->pool, bufs[--n].handle));
	test_join(pid);
	test_ok(bp_release(f->pool, first.handle));
}

POOL_TEST(test_a_waiter_kept_out_by_calls_that_do_not_queue_holds_up_nobody)
{
	struct bp_buf held = alloc_filled(f->pool, CHUNK_BYTES, 1);
	const pid_t pid = start_waiter(f, POOL_BYTES, 0);

	assert_small_calls_pass(f->pool, &held);
	test_ok(bp_release(f->pool, held.handle));
	test_join(pid);
}

/* The released buffer is in the caller's own cache, and would be the quickest to get. */
POOL_TEST(test_a_request_of_the_same_size_never_passes_a_waiter)
{
	struct hoard hoard = fill_pool(f->pool);
	const pid_t pid = start_waiter(f, SMALL_BYTES, 0);
	struct bp_buf buf;

	test_eventually(bp_waiters_go_first(&f->pool->region, SMALL_BYTES));
	release_one(&hoard);
	test_ok(bp_alloc_wait(f->pool, SMALL_BYTES, &buf, -1));
	test_equal(f->board->values[N_SERVED], 1);
	test_join(pid);
	test_ok(bp_release(f->pool, buf.handle));
	hoard_release(&hoard);
}

POOL_TEST(test_killed_and_stopped_waiters_lose_their_turn)
{
	struct hoard hoard = fill_pool(f->pool);
	const pid_t killed = start_waiter(f, 100, 0), stopped = start_waiter(f, 100, 1);
	const pid_t last = start_waiter(f, 100, 0);

	test_ok(kill(stopped, SIGSTOP));
	test_kill(killed);
	hoard_release(&hoard);
	test_join(last);
	test_ok(kill(stopped, SIGCONT));
	test_join(stopped);
	test_eventually(bp_waiters_count(&f->pool->region) == 0);
}
