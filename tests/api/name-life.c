/* When names come and go: waiting for one, and names that go with their owners. */
#include <signal.h>

#include "client/core/pool.h"
#include "shm/region/lock.h"
#include "tests/harness/files.h"
#include "tests/harness/fixture.h"
#include "tests/harness/numbers.h"

static void put_number(bp_pool *pool, const char *name, uint64_t number, unsigned flags)
{
	test_ok(bp_name_put(pool, name, alloc_number(pool, number), flags));
}

/* The number that a name holds, or the error. */
static int read_name(bp_pool *pool, const char *name, int timeout_ms)
{
	struct bp_buf buf;
	const int r = bp_name_wait(pool, name, &buf, timeout_ms);

	return r < 0 ? r : (int)take_number(pool, &buf);
}

static int await_model(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);

	step_done(f);
	test_equal(read_name(pool, "model", -1), (int64_t)f->board->values[0]);
	return 0;
}

static pid_t start_waiter(struct fixture *f)
{
	const unsigned n_steps = f->board->step;
	const pid_t pid = test_fork(await_model, f);

	step_await(f, n_steps + 1);
	test_eventually(test_sleeps_on_region(pid));
	return pid;
}

POOL_TEST(test_all_who_wait_for_a_name_get_it)
{
	f->board->values[0] = 7;

	const pid_t waiters[] = { start_waiter(f), start_waiter(f), start_waiter(f) };
	test_kill(waiters[0]);
	test_equal(read_name(f->pool, "model", 0), -EAGAIN);
	test_equal(read_name(f->pool, "model", 1), -ETIMEDOUT);
	test_equal(read_name(f->pool, "model", -2), -EINVAL);
	test_equal(read_name(f->pool, "", -1), -EINVAL);
	bp_interrupt(f->pool);
	test_equal(read_name(f->pool, "model", -1), -EINTR);

	put_number(f->pool, "other", 1, 0);
	put_number(f->pool, "model", 7, 0);
	test_join(waiters[1]);
	test_join(waiters[2]);
	test_equal(read_name(f->pool, "model", 0), 7);
}

POOL_TEST(test_a_wait_for_a_name_ends_when_the_pool_is_replaced)
{
	f->board->values[0] = (uint64_t)-EREMCHG;

	const pid_t waiter = start_waiter(f);
	test_daemon_stop(f->daemon, SIGKILL);
	test_daemon_restart(f->daemon);
	test_join(waiter);
}

static int own_names(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);

	put_number(pool, "owned", 1, BP_NAME_OWNED);
	put_number(pool, "taken over", 2, BP_NAME_OWNED);
	put_number(pool, "given up", 3, BP_NAME_OWNED);
	put_number(pool, "given up", 4, 0);
	put_number(pool, "claimed", 5, 0);
	put_number(pool, "claimed", 6, BP_NAME_OWNED);
	step_done(f);
	for (;;)
		pause();
	return 0;
}

static pid_t start_owner(struct fixture *f)
{
	const pid_t pid = test_fork(own_names, f);

	step_await(f, 1);
	return pid;
}

POOL_TEST(test_a_name_goes_with_the_owner_of_its_last_buffer)
{
	const pid_t owner = start_owner(f);
	struct bp_buf kept;

	test_ok(bp_name_get(f->pool, "owned", &kept));
	put_number(f->pool, "taken over", 7, 0);
	test_kill(owner);
	test_eventually(read_name(f->pool, "owned", 0) == -EAGAIN &&
			read_name(f->pool, "claimed", 0) == -EAGAIN);
	test_equal(take_number(f->pool, &kept), 1);
	test_equal(read_name(f->pool, "taken over", 0), 7);
	test_equal(read_name(f->pool, "given up", 0), 4);
	test_await_live(f->pool, 2);

	bp_pool *other = test_connect(f->daemon);
	put_number(other, "owned", 8, BP_NAME_OWNED);
	bp_close(other);
	test_eventually(read_name(f->pool, "owned", 0) == -EAGAIN);
}

POOL_TEST(test_a_dead_owners_name_is_gone_even_while_the_table_is_locked)
{
	struct bp_lock *table_lock = &f->pool->region.header->table_lock;
	const pid_t owner = start_owner(f);

	test_ok(bp_lock_acquire(&f->pool->region, table_lock, BP_WAIT_LONG));
	test_kill(owner);
	test_eventually(read_name(f->pool, "owned", 0) == -EAGAIN);
	bp_lock_release(table_lock);
}

BARE_TEST(test_owned_names_follow_their_owners_while_the_daemon_is_away)
{
	const char *path = PATH_IN(f->daemon, "region");
	fixture_start(f, SMALL_POOL, "--backing-file", path);

	const unsigned exclusive = BP_NAME_OWNED | BP_NAME_NO_REPLACE;
	const pid_t owner = start_owner(f);
	const bp_handle mine = alloc_number(f->pool, 9);

	test_daemon_stop(f->daemon, SIGKILL);
	test_equal(bp_name_put(f->pool, "owned", mine, exclusive), -EEXIST);
	test_kill(owner);
	test_ok(bp_name_put(f->pool, "owned", mine, exclusive));
	test_daemon_restart(f->daemon);
	test_eventually(read_name(f->pool, "claimed", 0) == -EAGAIN);
	test_equal(read_name(f->pool, "owned", 0), 9);
	test_equal(bp_name_put(f->pool, "owned", alloc_number(f->pool, 1), exclusive), -EEXIST);
}
