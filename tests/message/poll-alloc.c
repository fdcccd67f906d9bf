/* A poll set's report of room in the pool. */
#include "client/alloc/quota.h"
#include "tests/harness/files.h"
#include "tests/message/support.h"

/* Waits for the set's report of room, and returns its cookie. */
static int await_room(void *set)
{
	struct bp_poll_event events[2];
	size_t n = 0;

	test_ok(bp_poll_wait(set, events, BP_ARRAY_SIZE(events), &n, PATIENCE_MS));
	test_equal(n, 1);
	test_equal(events[0].events, BP_POLL_ALLOC);
	return (int)events[0].cookie;
}

static void assert_quiet(bp_poll *set)
{
	test_equal(bp_poll_wait(set, &(struct bp_poll_event){ 0 }, 1, &(size_t){ 0 }, 0), -EAGAIN);
	test_true(!is_readable(set, 10));
}

static void fill_pool(bp_pool *pool)
{
	for (size_t i = 0; i < POOL_BYTES / CHUNK_BYTES; i++)
		must_alloc(pool, CHUNK_BYTES);
}

POOL_TEST(test_a_descriptor_tells_once_of_room_in_the_pool)
{
	const pid_t holder = start_peer(f, fill_pool);
	bp_poll *set = open_set(f->pool);

	test_ok(bp_poll_set(set, OPEN(f->pool, "c", BP_RECEIVER), BP_POLL_RECV, 1));
	test_ok(bp_poll_set_alloc(set, 1, 2));
	test_ok(bp_poll_set_alloc(set, CHUNK_BYTES, 3));
	assert_quiet(set);

	/* An interrupt is no news of room. */
	bp_interrupt(f->pool);
	assert_quiet(set);
	bp_resume(f->pool);
	test_kill(holder);
	test_true(is_readable(set, PATIENCE_MS));
	test_equal(await_room(set), 3);
	assert_quiet(set);
	assert_nothing_left(f->pool);

	/* With room it is reported at once, and so is a size that can never be had. */
	test_ok(bp_poll_set_alloc(set, 1, 4));
	test_equal(await_room(set), 4);
	test_ok(bp_poll_set_alloc(set, 2 * POOL_BYTES, 5));
	test_equal(await_room(set), 5);
	test_equal(bp_poll_set_alloc(NULL, 1, 0), -EINVAL);
}

POOL_TEST(test_room_is_kept_until_it_is_reported_or_no_longer_wanted)
{
	struct hoard hoard = hoard_gather(f->pool, CHUNK_BYTES, POOL_BYTES / CHUNK_BYTES);
	bp_poll *set = open_set(f->pool);
	struct helper waiter;
	struct bp_buf buf;

	test_ok(bp_poll_set_alloc(set, CHUNK_BYTES, 1));
	helper_start(&waiter, await_room, set);
	test_ok(bp_release(f->pool, hoard.handles[--hoard.n]));
	test_equal(helper_join(&waiter), 1);

	for (unsigned closes = 0; closes < 2; closes++) {
		assert_quiet(set);
		test_ok(bp_poll_set_alloc(set, CHUNK_BYTES, 2));
		test_true(is_readable(set, PATIENCE_MS));
		test_equal(bp_alloc(f->pool, CHUNK_BYTES, &buf), -ENOMEM);
		if (closes)
			bp_poll_close(set);
		else
			test_ok(bp_poll_set_alloc(set, 0, 0));
		cycle(f->pool, CHUNK_BYTES, 1);
	}
	hoard_release(&hoard);
	assert_nothing_left(f->pool);
}

struct inherited {
	bp_pool *pool;
	bp_poll *sets[2];
};

static int close_inherited(void *argument)
{
	const struct inherited *inherited = argument;

	test_equal(bp_poll_set_alloc(inherited->sets[0], 1, 0), -ECHILD);
	bp_poll_close(inherited->sets[0]);
	bp_close(inherited->pool);
	return 0;
}

POOL_TEST(test_a_wait_for_room_ends_with_its_set_or_connection_but_not_in_a_child)
{
	const pid_t holder = start_peer(f, fill_pool);
	bp_pool *pool = test_connect(f->daemon);
	struct inherited inherited = { pool, { open_set(pool), open_set(pool) } };

	for (unsigned i = 0; i < 2; i++)
		test_ok(bp_poll_set_alloc(inherited.sets[i], CHUNK_BYTES, i));
	assert_quiet(inherited.sets[1]);
	test_join(test_fork(close_inherited, &inherited));

	const unsigned n_threads = proc_count(getpid(), "task");
	bp_poll_close(inherited.sets[0]);
	test_eventually(proc_count(getpid(), "task") == n_threads - 1);
	assert_quiet(inherited.sets[1]);
	bp_close(pool);
	test_eventually(proc_count(getpid(), "task") <= n_threads - 2);
	test_kill(holder);
	assert_nothing_left(f->pool);
}
