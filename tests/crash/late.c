/* A retain that is stopped half-way, and goes on when its buffer's memory has left the pool. */
#include <signal.h>
#include <stdio.h>

#include "tests/crash/worker.h"
#include "tests/kill/coverage.h"

/* Each buffer of this size gets the same chunks, which go back to the kernel on its release. */
#define HUGE_BYTES (2 * FIXTURE_CHUNK_BYTES)

struct late {
	struct fixture *fixture;
	bp_handle handle;
	bool dies; /* as soon as it has written its cell */
	enum {
		CHUNK_VACANT,
		CHUNK_HALF_COMMITTED,
		SUCCESSOR_THERE
	} moment; /* at which it goes on */
};

static void arm_death(int signal_number)
{
	(void)signal_number;
	bp_kill_point_arm("share.cell_added", 0, SIGKILL);
}

static int retain_late(void *argument)
{
	const struct late *late = argument;
	bp_pool *pool = test_connect(late->fixture->daemon);

	if (late->dies)
		test_ok(sigaction(SIGCONT, &(struct sigaction){ .sa_handler = arm_death }, NULL));
	bp_kill_point_arm("cell.line_opened", 0, SIGSTOP);
	test_equal(bp_retain(pool, late->handle, NULL), -ESTALE);
	return raise(SIGSTOP);
}

static void *allocate_successor(void *owner)
{
	test_true(worker_alloc(owner, HUGE_BYTES));
	return NULL;
}

/* With a spare chunk ready, the new daemon's first commit is that of the successor. */
static void stop_daemon_in_commit(struct fixture *fixture, struct worker *owner, pthread_t *thread)
{
	char setting[64];

	test_true(worker_alloc(owner, FIXTURE_CHUNK_BYTES));
	worker_release(owner);
	test_ok(bp_trim(owner->pool));
	fixture_kill(fixture);
	(void)snprintf(setting, sizeof(setting), "BUFPOOL_KILL_AT=commit.allocated:0:%d", SIGSTOP);
	fixture_launch(fixture, setting);
	test_ok(pthread_create(thread, NULL, allocate_successor, owner));
	test_true(test_await_stop(fixture->daemon->pid));
}

static void play(struct worker *owner, struct late late)
{
	bp_pool *pool = owner->pool;
	pthread_t thread = { 0 };

	test_true(worker_alloc(owner, HUGE_BYTES));
	late.handle = worker_top(owner);

	const pid_t pid = test_fork(retain_late, &late);
	test_true(test_await_stop(pid));
	worker_release(owner);
	test_ok(bp_trim(pool));
	if (late.moment == SUCCESSOR_THERE)
		allocate_successor(owner);
	if (late.moment == CHUNK_HALF_COMMITTED)
		stop_daemon_in_commit(late.fixture, owner, &thread);

	test_ok(kill(pid, SIGCONT));
	test_equal(test_await_stop(pid), !late.dies);
	if (late.moment == CHUNK_HALF_COMMITTED) {
		test_ok(kill(late.fixture->daemon->pid, SIGCONT));
		test_ok(pthread_join(thread, NULL));
	}
	if (late.dies) {
		test_true(fixture_reap(pid));
		fixture_await_clients(pool, 1);
	}

	/* A cell that was left behind would keep the successor live for ever, once it is shared. */
	if (late.moment == CHUNK_VACANT)
		allocate_successor(owner);
	test_equal(bp_handle_index(worker_top(owner)), bp_handle_index(late.handle));
	test_true(worker_retain(owner, worker_top(owner)));
	test_equal(worker_send(owner, 1), 1);
	test_equal(worker_receive(owner, 1, 0), 1);
	worker_release_all(owner);
	test_equal(test_stats(pool).live_buffers, 0);
	test_check(late.fixture->daemon);
	fixture_assert_empty(pool);

	if (!late.dies)
		test_kill(pid);
	fixture_await_clients(pool, 1);
}

CRASH_TEST(test_late_retain_leaves_no_trace)
{
	struct worker owner;

	fixture_start(fixture);
	worker_init(&owner, fixture, test_connect(fixture->daemon), 0);
	for (unsigned moment = CHUNK_VACANT; moment <= SUCCESSOR_THERE; moment++) {
		play(&owner, (struct late){ fixture, .dies = false, .moment = moment });
		play(&owner, (struct late){ fixture, .dies = true, .moment = moment });
	}
	bp_close(owner.pool);
}
