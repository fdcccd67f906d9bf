#include "tests/crash/tour.h"

#include <pthread.h>
#include <signal.h>

#include "shm/alloc/reclaim.h"
#include "tests/crash/census.h"
#include "tests/crash/witness.h"

#define IMPROVISED_STEPS 150U

static void alloc(struct actor *actor, size_t size, unsigned n)
{
	while (n-- > 0)
		test_true(actor_alloc(actor, size));
}

/* Subpages fill and empty, and chunks rise through the lists and fall out of them. */
static void use_memory(struct actor *actor)
{
	alloc(actor, ACTOR_SIZE_MIN, 2);
	alloc(actor, 2048, 7);
	alloc(actor, STAGE_CHUNK_BYTES / 4, 6);
	alloc(actor, STAGE_CHUNK_BYTES, 2);
	alloc(actor, 2 * STAGE_CHUNK_BYTES + 1, 1);
	actor_release_all(actor);
	test_ok(bp_trim(actor->pool));
}

static void share(struct actor *actor)
{
	for (size_t i = 0; i < LEDGER_SHOWN; i++)
		test_true(actor_retain(actor, actor->ledger->shown[i]));
	test_true(actor_retain(actor, actor_top(actor)));
	test_true(actor_get(actor, WITNESS_KEPT_NAME));
	actor_release_all(actor);
}

static void pass_messages(struct actor *actor)
{
	while (actor_receive(actor, 2, 1))
		actor_release_all(actor);

	alloc(actor, 200, 3);
	test_true(actor_retain(actor, actor_top(actor)));
	test_true(actor_retain(actor, actor->ledger->shown[0]));
	while (actor->n_cards > 0)
		test_true(actor_send(actor, 2) > 0);
	actor_receive(actor, 2, 0);
	actor_release_all(actor);
}

static void change_directory(struct actor *actor)
{
	alloc(actor, 600, 4);
	actor_put(actor, "new");
	actor_put(actor, ACTOR_LASTING_NAME);
	test_true(actor_retain(actor, actor_top(actor)));
	actor_put(actor, ACTOR_LASTING_NAME);
	actor_remove(actor, "new");
	actor_waste(actor);
	actor_waste(actor);
	actor_remove_waste(actor);
}

static void track_leaks(const struct stage *stage)
{
	struct bp_buf buf;

	setenv("BUFPOOL_LEAKS", "full", 1);

	bp_pool *pool = stage_connect(stage);
	unsetenv("BUFPOOL_LEAKS");
	test_ok(bp_alloc(pool, 100, &buf));
	bp_close(pool);
}

/* The thread's exit empties its cache. */
static void *improvise(void *actor)
{
	for (unsigned i = 0; i < IMPROVISED_STEPS; i++)
		actor_improvise(actor);
	actor_release_all(actor);
	return NULL;
}

static void cut_new_subpage(struct actor *actor)
{
	actor_alloc(actor, 496);
}

static void replace_name(struct actor *actor)
{
	actor_put(actor, ACTOR_LASTING_NAME);
}

/* Another client, which dies half-way through its deed, with a lock and a full hand. */
struct accident {
	const char *point;
	void (*deed)(struct actor *actor);
	const struct tour *tour;
};

static int suffer(void *argument)
{
	const struct accident *accident = argument;
	const struct stage *stage = accident->tour->stage;
	struct actor actor;

	census_stop();
	bp_kill_point_arm("", 0, SIGKILL);
	actor_init(&actor, stage, stage_connect(stage), 0);
	alloc(&actor, STAGE_CHUNK_BYTES + 1, 1);
	test_true(actor_retain(&actor, actor.ledger->shown[1]));
	alloc(&actor, 2048, 3);
	alloc(&actor, 32, 3);
	actor_waste(&actor);

	if (accident->tour->repairs)
		test_ok(kill(stage->daemon->pid, SIGSTOP));
	bp_kill_point_arm(accident->point, 0, SIGKILL);
	accident->deed(&actor);
	return EXIT_SUCCESS;
}

static void outlive(struct actor *actor, struct accident accident)
{
	alloc(actor, 700, 1);
	test_true(stage_reap(test_fork(suffer, &accident)));
	if (!accident.tour->repairs)
		test_ok(bp_pool_settle(actor->pool));
	bp_reclaim(&actor->pool->region, BP_WAIT_BRIEF);
	replace_name(actor);
	if (accident.tour->repairs)
		test_ok(kill(accident.tour->stage->daemon->pid, SIGCONT));
}

void tour_run(const struct tour *tour)
{
	bp_pool *pool = stage_connect(tour->stage);
	struct actor actor;
	pthread_t thread;

	actor_init(&actor, tour->stage, pool, tour->seed);
	use_memory(&actor);
	share(&actor);
	pass_messages(&actor);
	change_directory(&actor);
	track_leaks(tour->stage);
	test_ok(pthread_create(&thread, NULL, improvise, &actor));
	test_ok(pthread_join(thread, NULL));

	outlive(&actor, (struct accident){ "slot.taken", cut_new_subpage, tour });
	outlive(&actor, (struct accident){ "name.old_marked", replace_name, tour });
	outlive(&actor, (struct accident){ "channel.removed", actor_remove_waste, tour });
	bp_close(pool);
}
