/* The calls on a connection as a whole. */
#include "tests/step/step.h"

static void connect_anew(struct step_trial *trial)
{
	bp_pool *pool = NULL;

	test_ok(STEP(trial, bp_connect(trial->daemon->socket, &pool)));
	test_equal(step_consume(pool, step_make(pool, 1)), 1);
}

static void rival_connects(struct step_trial *trial)
{
	bp_close(test_connect(trial->daemon));
}
STEP_CASE(connect, .victim = connect_anew, .race = rival_connects);

static void connect_child(struct step_trial *trial)
{
	bp_pool *child = NULL;

	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	test_ok(STEP(trial, bp_connect_child(trial->own, &child)));
	test_ok(bp_retain(child, trial->handles[0], NULL));
	test_ok(bp_release(trial->own, trial->handles[0]));
	test_equal(step_mark(child, trial->handles[0]), 1);
}
STEP_CASE(connect_child, .prepare = step_rival_makes, .victim = connect_child,
	  .race = step_rival_releases);

static void close_while_holding(struct step_trial *trial)
{
	step_make(trial->own, 2);
	step_consume(trial->own, step_make(trial->own, 3));
	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	STEP(trial, (bp_close(trial->own), 0));
	trial->own = NULL;
}
STEP_CASE(close, .prepare = step_rival_makes, .victim = close_while_holding, .race = rival_connects,
	  .verify = step_rival_releases);

static void get_stats(struct step_trial *trial)
{
	struct bp_stats stats;

	test_ok(STEP(trial, bp_get_stats(trial->own, &stats, sizeof(stats))));
	test_true(stats.committed_bytes <= stats.size_bytes);
	test_true(stats.free_bytes <= stats.committed_bytes);
}
STEP_CASE(get_stats, .prepare = step_rival_makes, .victim = get_stats, .race = step_rival_releases);

static void rival_holds_and_caches(struct step_trial *trial)
{
	step_rival_makes(trial);
	step_consume(trial->rival, step_make(trial->rival, 2));
}

static void trim(struct step_trial *trial)
{
	test_ok(STEP(trial, bp_trim(trial->own)));
}

/* It claims the very buffer that the victim is taking back. */
static void rival_allocates(struct step_trial *trial)
{
	trial->handles[1] = step_make(trial->rival, 3);
}

static void rival_releases_both(struct step_trial *trial)
{
	step_rival_releases(trial);
	test_equal(step_consume(trial->rival, trial->handles[1]), 3);
}
STEP_CASE(trim, .prepare = rival_holds_and_caches, .victim = trim, .race = rival_allocates,
	  .verify = rival_releases_both);
