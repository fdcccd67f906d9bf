/* Clients without a daemon, and with its successor. */
#include <signal.h>

#include "tests/crash/cases.h"
#include "tests/crash/witness.h"

#define N_WORKERS 2U
#define N_RESTARTS 3U

static int work_until_closing(void *argument)
{
	const struct stage *stage = argument;
	struct actor actor;

	actor_init(&actor, stage, test_connect(stage->daemon), (uint64_t)getpid());
	actor.no_huge = true;
	while (!stage->ledger->closing)
		actor_improvise(&actor);

	/* This one needs the daemon of the day. */
	test_true(actor_alloc(&actor, STAGE_CHUNK_BYTES + 1));
	actor_fini(&actor);
	bp_close(actor.pool);
	return EXIT_SUCCESS;
}

static int hold_and_stop(void *argument)
{
	const struct stage *stage = argument;
	struct actor actor;

	actor_init(&actor, stage, test_connect(stage->daemon), 0);
	test_true(actor_retain(&actor, stage->ledger->shown[0]));
	test_true(actor_alloc(&actor, 1234));
	return raise(SIGSTOP);
}

static void await_progress(const struct ledger_totals *totals)
{
	const uint64_t n_allocations = totals->n_allocations, n_retains = totals->n_retains;
	const uint64_t n_messages = totals->n_messages;

	test_eventually(totals->n_allocations > n_allocations + 500 &&
			totals->n_retains > n_retains + 100 &&
			totals->n_messages > n_messages + 100);
}

/* Leaves the pool with spare chunks for all the work to come. */
static void commit_chunks(bp_pool *pool)
{
	struct bp_buf bufs[96];

	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++)
		test_ok(bp_alloc(pool, STAGE_CHUNK_BYTES, &bufs[i]));
	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++)
		test_ok(bp_release(pool, bufs[i].handle));
}

static void restart_under_load(struct stage *stage)
{
	pid_t workers[N_WORKERS];
	struct actor witness;

	stage->size = "8M";
	stage_start(stage);
	actor_init(&witness, stage, test_connect(stage->daemon), 0);
	witness_prepare(&witness);
	commit_chunks(witness.pool);
	for (size_t i = 0; i < N_WORKERS; i++)
		workers[i] = test_fork(work_until_closing, stage);
	stage_await_clients(witness.pool, 1 + N_WORKERS);

	for (unsigned i = 0; i < N_RESTARTS; i++) {
		const pid_t mortal = test_fork(hold_and_stop, stage);

		test_true(stage_await_stop(mortal));
		await_progress(&stage->ledger->totals);
		stage_kill(stage);
		test_kill(mortal);
		await_progress(&stage->ledger->totals);
		stage_await_clients(witness.pool, 2 + N_WORKERS);

		stage_start(stage);
		stage_await_clients(witness.pool, 1 + N_WORKERS);
		actor_verify(&witness);
	}

	stage->ledger->closing = true;
	for (size_t i = 0; i < N_WORKERS; i++)
		test_join(workers[i]);
	test_equal(witness_conclude(&witness, stage), 0);
	bp_close(witness.pool);
}

void test_clients_outlive_daemons_with_a_stored_descriptor(void **state)
{
	restart_under_load(*state);
}

void test_clients_outlive_daemons_with_a_backing_file(void **state)
{
	struct stage *stage = *state;

	stage_path(stage, "region", stage->backing_file);
	restart_under_load(stage);
}

/* Fills the chunks that there are, and returns the error that ends it. */
static int exhaust(bp_pool *pool)
{
	struct bp_buf buf;
	int r;

	do
		r = bp_alloc(pool, STAGE_CHUNK_BYTES, &buf);
	while (r == 0);
	return r;
}

static void *ask_for_huge(void *pool)
{
	struct bp_buf buf;

	test_equal(bp_alloc(pool, 2 * STAGE_CHUNK_BYTES, &buf), -ENOTCONN);
	return NULL;
}

void test_growth_without_a_daemon_fails_and_later_works(void **state)
{
	struct stage *stage = *state;
	struct actor actor;
	pthread_t thread;

	stage_start(stage);
	actor_init(&actor, stage, test_connect(stage->daemon), 0);
	test_true(actor_alloc(&actor, 100));

	/* Each waits seconds for a restart, so they wait side by side. */
	bp_pool *other = test_connect(stage->daemon);
	stage_kill(stage);
	test_ok(pthread_create(&thread, NULL, ask_for_huge, other));
	test_equal(exhaust(actor.pool), -ENOTCONN);
	test_ok(pthread_join(thread, NULL));
	test_true(actor_alloc(&actor, 100));
	bp_close(other);

	stage_start(stage);
	test_equal(exhaust(actor.pool), -ENOMEM);
	test_equal(test_stats(actor.pool).committed_bytes, test_stats(actor.pool).size_bytes);
	actor_fini(&actor);
	test_check(stage->daemon);
	bp_close(actor.pool);
}

void test_replaced_region_is_told_and_never_mixed(void **state)
{
	struct stage *stage = *state;
	struct actor old, new;
	struct bp_buf buf;

	stage_start(stage);
	actor_init(&old, stage, test_connect(stage->daemon), 0);
	test_true(actor_alloc(&old, 100));
	stage_kill(stage);
	bp_closep(&stage->region_fd);

	/* It gets the old client's slot and token, and the same first handle. */
	stage_start(stage);
	actor_init(&new, stage, test_connect(stage->daemon), 0);
	test_equal(new.pool->region.token, old.pool->region.token);
	test_true(actor_alloc(&new, 100));
	test_equal(actor_top(&new), actor_top(&old));

	test_equal(exhaust(old.pool), -EREMCHG);
	test_equal(bp_alloc(old.pool, 2 * STAGE_CHUNK_BYTES, &buf), -EREMCHG);
	test_equal(bp_trim(old.pool), -EREMCHG);
	actor_verify(&old);
	test_equal(actor_send(&old, 1), 1);
	test_equal(actor_receive(&new, 1, 0), 0);
	bp_close(old.pool);

	test_equal(test_stats(new.pool).live_buffers, 1);
	actor_fini(&new);
	test_check(stage->daemon);
	stage_assert_empty(new.pool);
	bp_close(new.pool);
}
