/* A retain that is stopped half-way, and goes on when its buffer's memory has left the pool. */
#include <signal.h>

#include "tests/crash/actor.h"
#include "tests/crash/cases.h"
#include "tests/crash/census.h"

/* Each buffer of this size gets the same chunks, which go back to the kernel on its release. */
#define HUGE_BYTES (2 * STAGE_CHUNK_BYTES)

struct late {
	const struct stage *stage;
	bp_handle handle;
	bool dies; /* as soon as it has written its cell */
	bool meets_successor; /* the next buffer is there before it goes on */
};

static void arm_death(int signal_number)
{
	(void)signal_number;
	bp_kill_point_arm("share.cell_added", 0, SIGKILL);
}

static int retain_late(void *argument)
{
	const struct late *late = argument;
	bp_pool *pool = test_connect(late->stage->daemon);

	if (late->dies)
		test_ok(sigaction(SIGCONT, &(struct sigaction){ .sa_handler = arm_death }, NULL));
	bp_kill_point_arm("cell.line_opened", 0, SIGSTOP);
	test_equal(bp_retain(pool, late->handle, NULL), -ESTALE);
	return raise(SIGSTOP);
}

static void play(struct actor *owner, struct late late)
{
	bp_pool *pool = owner->pool;

	test_true(actor_alloc(owner, HUGE_BYTES));
	late.handle = actor_top(owner);

	const pid_t pid = test_fork(retain_late, &late);
	test_true(stage_await_stop(pid));
	actor_release(owner);
	test_ok(bp_trim(pool));
	if (late.meets_successor)
		test_true(actor_alloc(owner, HUGE_BYTES));

	test_ok(kill(pid, SIGCONT));
	test_equal(stage_await_stop(pid), !late.dies);
	if (late.dies) {
		test_true(stage_reap(pid));
		stage_await_clients(pool, 1);
	}

	/* A cell that was left behind would keep the successor live for ever, once it is shared. */
	if (!late.meets_successor)
		test_true(actor_alloc(owner, HUGE_BYTES));
	test_equal(bp_handle_index(actor_top(owner)), bp_handle_index(late.handle));
	test_true(actor_retain(owner, actor_top(owner)));
	test_equal(actor_send(owner, 1), 1);
	test_equal(actor_receive(owner, 1, 0), 1);
	actor_release_all(owner);
	test_await_live(pool, 0);
	test_check(late.stage->daemon);
	stage_assert_empty(pool);

	if (!late.dies)
		test_kill(pid);
	stage_await_clients(pool, 1);
}

void test_late_retain_leaves_no_trace(void **state)
{
	struct stage *stage = *state;
	struct actor owner;

	stage_start(stage);
	actor_init(&owner, stage, test_connect(stage->daemon), 0);
	play(&owner, (struct late){ stage, .dies = false, .meets_successor = true });
	play(&owner, (struct late){ stage, .dies = false, .meets_successor = false });
	play(&owner, (struct late){ stage, .dies = true, .meets_successor = false });
	play(&owner, (struct late){ stage, .dies = true, .meets_successor = true });
	bp_close(owner.pool);
}
