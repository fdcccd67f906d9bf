/* What a killed client held comes back by itself, and what others share with it stays. */
#include <signal.h>
#include <sys/stat.h>

#include "tests/crash/actor.h"
#include "tests/crash/cases.h"

#define N_HOARDED 100000U

/* It keeps a reference to each buffer that it queues or names. */
static int hoard_and_stop(void *argument)
{
	const struct stage *stage = argument;
	struct actor actor;
	struct bp_buf buf;

	actor_init(&actor, stage, test_connect(stage->daemon), 0);
	for (unsigned i = 0; i < N_HOARDED; i++)
		test_ok(bp_alloc(actor.pool, (size_t)16 << i % 6, &buf));
	for (size_t i = 0; i < LEDGER_SHOWN; i++)
		test_true(actor_retain(&actor, actor.ledger->shown[i]));

	test_true(actor_alloc(&actor, 3 * STAGE_CHUNK_BYTES));
	test_true(actor_alloc(&actor, 1000));
	test_true(actor_retain(&actor, actor_top(&actor)));
	test_equal(actor_send(&actor, 1), 1);
	test_true(actor_alloc(&actor, 2000));
	test_true(actor_retain(&actor, actor_top(&actor)));
	actor_put(&actor, "bequest");
	test_true(actor_alloc(&actor, 3000));
	actor.ledger->board[0] = actor_top(&actor);

	test_ok(bp_alloc(actor.pool, 4000, &buf));
	test_ok(bp_release(actor.pool, buf.handle));
	return raise(SIGSTOP);
}

void test_all_of_a_killed_client_comes_back(void **state)
{
	struct stage *stage = *state;
	struct actor heir;

	stage->size = "1G";
	stage_start(stage);
	actor_init(&heir, stage, test_connect(stage->daemon), 0);
	for (size_t i = 0; i < LEDGER_SHOWN; i++) {
		test_true(actor_alloc(&heir, (size_t)100 << 5 * i));
		stage->ledger->shown[i] = actor_top(&heir);
	}
	test_ok(bp_trim(heir.pool));

	const pid_t pid = test_fork(hoard_and_stop, stage);
	test_true(stage_await_stop(pid));
	test_true(actor_retain(&heir, stage->ledger->board[0]));
	test_equal(test_stats(heir.pool).live_buffers, N_HOARDED + LEDGER_SHOWN + 4);
	test_equal(stage_count_threads(heir.pool), 2);

	/* Nobody asks the daemon for anything. */
	test_kill(pid);
	stage_await_clients(heir.pool, 1);
	test_equal(test_stats(heir.pool).live_buffers, LEDGER_SHOWN + 3);
	test_eventually(test_stats(heir.pool).cached_bytes == 0);
	test_equal(stage_count_threads(heir.pool), 1);
	test_check(stage->daemon);

	test_equal(actor_receive(&heir, 2, 0), 1);
	test_true(actor_get(&heir, "bequest"));
	actor_remove(&heir, "bequest");
	actor_fini(&heir);
	test_equal(test_stats(heir.pool).live_buffers, 0);
	test_eventually(bp_trim(heir.pool) == 0 &&
			test_stats(heir.pool).committed_bytes <= STAGE_CHUNK_BYTES);
	bp_close(heir.pool);
}

static int connect_and_die(void *stage)
{
	struct bp_buf buf;

	test_ok(bp_alloc(stage_connect(stage), 100, &buf));
	return raise(SIGKILL);
}

/* Reading a hole of a memfd fills it, so a sweep over the whole budget would show in its size. */
void test_sweep_visits_only_what_is_in_use(void **state)
{
	struct stage *stage = *state;
	struct stat before, after;

	stage->size = "4G";
	stage_start(stage);

	bp_pool *pool = test_connect(stage->daemon);
	test_ok(fstat(stage->region_fd, &before));
	test_true(stage_reap(test_fork(connect_and_die, stage)));
	stage_await_clients(pool, 1);
	test_ok(fstat(stage->region_fd, &after));

	test_equal(test_stats(pool).live_buffers, 0);
	test_true((uint64_t)after.st_blocks * 512 < (uint64_t)before.st_blocks * 512 + BP_MIB);
	bp_close(pool);
}
