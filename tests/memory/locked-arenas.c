/* While stopped clients hold every arena's lock, others get what the budget has left. */
#include <signal.h>
#include <sys/wait.h>

#include "shm/alloc/arena.h"
#include "tests/memory/common.h"

/* The board's values. */
enum {
	STOP,
};

static int stop_with_lock(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	struct bp_locked locked[BP_ARENAS_MAX];

	for (uint32_t arena = 0; arena < pool->region.n_arenas; arena++)
		test_ok(bp_arena_lock(&locked[arena], &pool->region, arena, BP_WAIT_LONG));
	test_ok(raise(SIGSTOP));
	for (uint32_t arena = 0; arena < pool->region.n_arenas; arena++)
		bp_arena_unlock(&locked[arena]);
	bp_close(pool);
	return EXIT_SUCCESS;
}

static void await_stop(pid_t pid)
{
	int status;

	test_equal(waitpid(pid, &status, WUNTRACED), pid);
	test_true(WIFSTOPPED(status));
}

static pid_t lock_all(struct fixture *f)
{
	const pid_t pid = test_fork(stop_with_lock, f);

	await_stop(pid);
	return pid;
}

static bool is_falling_back(const bp_pool *pool)
{
	return atomic_load(&bp_memory_table(&pool->region)->falling_back);
}

static void unlock_all(const struct fixture *f, pid_t holder)
{
	test_ok(kill(holder, SIGCONT));
	test_join(holder);
	test_ok(bp_trim(f->pool));
	test_true(!is_falling_back(f->pool));
}

/* One chunk is in the locked arena. Everything else can be had, again and again. */
BARE_TEST(test_the_rest_of_the_budget_serves_every_size)
{
	static const size_t sizes[] = { 16 * BP_KIB, CHUNK_BYTES, 3 * CHUNK_BYTES, 64 * BP_KIB };

	fixture_start(f, SMALL_POOL, "--arenas", "1", "--cache=no");

	const struct bp_buf first = alloc_filled(f->pool, 100, 1);
	const pid_t holder = lock_all(f);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		struct hoard hoard =
			hoard_gather(f->pool, sizes[i], (POOL_BYTES - CHUNK_BYTES) / sizes[i]);

		test_ok(hoard.error);
		hoard_release(&hoard);
	}

	const struct bp_buf second = alloc_filled(f->pool, 100, 2);
	test_equal(test_stats(f->pool).live_buffers, 2);
	unlock_all(f, holder);
	assert_whole(f->pool, first.handle, 1);
	assert_whole(f->pool, second.handle, 2);
	test_ok(bp_release(f->pool, first.handle));
	test_ok(bp_release(f->pool, second.handle));
	assert_whole_budget(f->pool, CHUNK_BYTES);
}

BARE_TEST(test_less_than_a_chunk_of_the_budget_serves_too)
{
	fixture_start(f, "--size", "1536K", "--max-order", "7");
	alloc_filled(f->pool, 100, 1);

	const pid_t holder = lock_all(f);
	struct hoard hoard = hoard_gather(f->pool, PAGE_BYTES, CHUNK_BYTES / 2 / PAGE_BYTES);
	test_ok(hoard.error);
	unlock_all(f, holder);
	hoard_release(&hoard);
}

/* If each stop left its chunk to the arena, the third would find none. */
BARE_TEST(test_one_chunk_serves_stop_after_stop)
{
	fixture_start(f, "--size", "3M", "--max-order", "7", "--cache=no");
	alloc_filled(f->pool, 100, 1);
	for (unsigned i = 0; i < 4; i++) {
		const pid_t holder = lock_all(f);
		const struct bp_buf buf = alloc_filled(f->pool, PAGE_BYTES, i);

		test_ok(bp_release(f->pool, buf.handle));
		test_ok(kill(holder, SIGCONT));
		test_join(holder);
		test_eventually(i < 2 || !is_falling_back(f->pool));
	}
}

/* To wait for each of the locks in turn would take 2.5 s. */
BARE_TEST(test_many_locked_arenas_are_not_each_waited_for)
{
	struct bp_buf buf;

	fixture_start(f, SMALL_POOL, "--arenas", "256");

	const pid_t holder = lock_all(f);
	const uint64_t start_ns = bp_now_ns();
	test_ok(bp_alloc_wait(f->pool, PAGE_BYTES, &buf, PATIENCE_MS));
	test_true(bp_now_ns() - start_ns < 2 * BP_NS_PER_S);
	unlock_all(f, holder);
}

static int allocate_and_pause(void *argument)
{
	const struct fixture *f = argument;

	test_ok(hoard_gather(test_connect(f->daemon), 100, 50).error);
	step_done(f);
	return pause();
}

POOL_TEST(test_a_client_that_dies_meanwhile_is_swept)
{
	const pid_t holder = lock_all(f), victim = test_fork(allocate_and_pause, f);

	step_await(f, 1);
	test_equal(test_stats(f->pool).live_buffers, 50);
	test_kill(victim);
	test_await_live(f->pool, 0);
	test_true(is_falling_back(f->pool));
	test_kill(holder);
	assert_whole_budget(f->pool, CHUNK_BYTES);
}

/* With no cache, it spends most of its time under an arena's lock. */
static int churn(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	uint64_t random = test_seed() + (uint64_t)getpid();
	struct bp_buf bufs[16] = { 0 };

	step_done(f);
	while (!f->board->values[STOP]) {
		struct bp_buf *buf = &bufs[test_random(&random) % BP_ARRAY_SIZE(bufs)];

		if (buf->handle) {
			test_equal(*(bp_handle *)buf->data, buf->handle);
			test_ok(bp_release(pool, buf->handle));
		}
		test_ok(bp_alloc(pool, (size_t)16 << test_random(&random) % 12, buf));
		*(bp_handle *)buf->data = buf->handle;
	}
	return EXIT_SUCCESS;
}

BARE_TEST(test_a_storm_of_stops_refuses_nobody)
{
	uint64_t random = test_seed();
	unsigned n_fallbacks = 0;
	pid_t pids[3];

	fixture_start(f, SMALL_POOL, "--arenas", "1", "--cache=no");
	for (size_t i = 0; i < BP_ARRAY_SIZE(pids); i++)
		pids[i] = test_fork(churn, f);
	step_await(f, BP_ARRAY_SIZE(pids));
	while (n_fallbacks < 8) {
		const pid_t pid = pids[test_random(&random) % BP_ARRAY_SIZE(pids)];

		bp_pause_ns(test_random(&random) % BP_NS_PER_MS);
		test_ok(kill(pid, SIGSTOP));
		await_stop(pid);

		const struct bp_buf buf = alloc_filled(f->pool, PAGE_BYTES, random);
		n_fallbacks += is_falling_back(f->pool);
		test_ok(kill(pid, SIGCONT));
		test_eventually(bp_trim(f->pool) == 0 && !is_falling_back(f->pool));
		assert_whole(f->pool, buf.handle, random);
		test_ok(bp_release(f->pool, buf.handle));
	}
	f->board->values[STOP] = true;
	for (size_t i = 0; i < BP_ARRAY_SIZE(pids); i++)
		test_join(pids[i]);
	test_await_live(f->pool, 0);
	assert_whole_budget(f->pool, CHUNK_BYTES);
}
