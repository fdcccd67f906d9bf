/* Clients that have nothing in common but the socket: other users, other PID namespaces. */
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "shm/alloc/arena.h"
#include "tests/crash/worker.h"

#define FIRST_UID 61000U

enum role {
	HOLDER,
	WAITER,
	HEIR,
	N_ROLES
};

enum cue {
	NOT_YET,
	LOCK_HELD,
	WAITER_DEAD,
	LOCK_RESPECTED,
	HOLDER_DEAD
};

/* Shared by all of them. */
struct company {
	const struct fixture *fixture;
	bool other_users, other_namespaces;
	_Atomic enum cue cue;
	_Atomic bp_handle handles[N_ROLES];
	_Atomic pid_t pids[N_ROLES]; /* as each sees its own */
	atomic_uint n_sharing;
};

struct client {
	struct company *company;
	enum role role;
};

static void act_as_heir(struct company *company, struct worker *worker)
{
	struct bp_region *region = &worker->pool->region;
	struct bp_locked locked;

	test_eventually(company->cue == WAITER_DEAD);
	test_equal(bp_arena_lock(&locked, region, 0, BP_WAIT_PROBE), -EBUSY);
	test_equal(bp_arena_lock(&locked, region, 0, BP_WAIT_BRIEF), -EBUSY);
	worker_verify(worker);
	company->cue = LOCK_RESPECTED;

	test_eventually(company->cue == HOLDER_DEAD);
	test_ok(bp_arena_lock(&locked, region, 0, BP_WAIT_LONG));
	bp_arena_unlock(&locked);
	test_equal(region->header->counters.n_repairs, 1);
	test_equal(worker_send(worker, 1), 1);
	worker_fini(worker);
}

static int act(void *argument)
{
	const struct client *client = argument;
	struct company *company = client->company;
	struct bp_locked locked;
	struct worker worker;

	if (company->other_users)
		test_become(FIRST_UID + client->role, FIRST_UID + client->role);
	company->pids[client->role] = getpid();
	worker_init(&worker, company->fixture, test_connect(company->fixture->daemon), 0);
	test_true(worker_alloc(&worker, 5000));
	company->handles[client->role] = worker_top(&worker);
	for (enum role role = 0; role < N_ROLES; role++) {
		test_eventually(company->handles[role]);
		test_true(worker_retain(&worker, company->handles[role]));
	}
	company->n_sharing++;
	test_eventually(company->n_sharing == N_ROLES);

	switch (client->role) {
	case HOLDER:
		test_ok(bp_arena_lock(&locked, &worker.pool->region, 0, BP_WAIT_LONG));
		company->cue = LOCK_HELD;
		return pause();
	case WAITER:
		test_eventually(company->cue == LOCK_HELD);
		for (;;)
			test_equal(bp_arena_lock(&locked, &worker.pool->region, 0, BP_WAIT_LONG),
				   -EBUSY);
	default:
		act_as_heir(company, &worker);
		return EXIT_SUCCESS;
	}
}

static int unshare_pids(void *unused)
{
	(void)unused;
	return unshare(CLONE_NEWPID) == 0 || unshare(CLONE_NEWUSER | CLONE_NEWPID) == 0 ? 0 : errno;
}

/* The first process of the new namespace is the client, and is killed when this one is. */
static int act_in_namespace(void *client)
{
	test_ok(unshare_pids(NULL));
	test_join(test_fork(act, client));
	return EXIT_SUCCESS;
}

static void play(struct fixture *fixture, bool other_users, bool other_namespaces)
{
	struct company *company = test_shared_new(sizeof(*company));
	pid_t pids[N_ROLES];
	struct worker checker;

	*company = (struct company){ fixture, other_users, other_namespaces, .cue = NOT_YET };
	test_ok(chmod(fixture->daemon->dir, 0711));
	fixture_start(fixture);
	worker_init(&checker, fixture, test_connect(fixture->daemon), 0);

	const struct bp_region *region = &checker.pool->region;
	const _Atomic uint32_t *lock = &region->arenas[0].lock.word;
	for (enum role role = 0; role < N_ROLES; role++)
		pids[role] = test_fork(other_namespaces ? act_in_namespace : act,
				       &(struct client){ company, role });
	test_eventually(company->cue == LOCK_HELD && *lock & BP_LOCK_WAITED);
	for (enum role role = 1; role < N_ROLES; role++)
		test_equal(company->pids[role] == company->pids[0], other_namespaces);

	const uint32_t holder = *lock & BP_TOKEN_MASK;
	test_equal(region->clients[bp_token_slot(holder)].uid, other_users ? FIRST_UID : getuid());
	test_kill(pids[WAITER]);
	fixture_await_clients(checker.pool, N_ROLES);
	company->cue = WAITER_DEAD;
	test_eventually(company->cue == LOCK_RESPECTED);
	test_equal(*lock & BP_TOKEN_MASK, holder);
	test_equal(region->header->counters.n_repairs, 0);

	test_kill(pids[HOLDER]);
	fixture_await_clients(checker.pool, N_ROLES - 1);
	test_equal(test_stats(checker.pool).live_buffers, N_ROLES);
	company->cue = HOLDER_DEAD;
	test_join(pids[HEIR]);

	fixture_await_clients(checker.pool, 1);
	test_equal(worker_receive(&checker, 2, 0), 1);
	worker_fini(&checker);
	test_check(fixture->daemon);
	fixture_assert_empty(checker.pool);
	bp_close(checker.pool);
	munmap(company, sizeof(*company));
}

static int try_other_user(void *unused)
{
	(void)unused;
	return setresuid(FIRST_UID, FIRST_UID, FIRST_UID) == 0 ? 0 : errno;
}

static void skip_unless(int (*probe)(void *unused), const char *what)
{
	const int status = test_wait(test_fork(probe, NULL));

	if (status != 0)
		test_skip("cannot %s: %s", what, strerror(WEXITSTATUS(status)));
}

CRASH_TEST(test_other_users_share_and_survive_each_other)
{
	skip_unless(try_other_user, "become another user");
	play(fixture, true, false);
}

CRASH_TEST(test_equal_pids_share_and_survive_each_other)
{
	skip_unless(unshare_pids, "make a PID namespace");
	play(fixture, false, true);
}
