/* Waiting for the whole budget, which never comes. */
#include "tests/step/step.h"

static void rival_holds_two(struct step_trial *trial)
{
	trial->handles[0] = step_make(trial->rival, 1);
	trial->handles[1] = step_make(trial->rival, 2);
}

static void victim_waits(struct step_trial *trial)
{
	struct bp_buf buf;

	test_equal(STEP(trial, bp_alloc_wait(trial->own, 16 * STEP_CHUNK_BYTES, &buf, 1)),
		   -ETIMEDOUT);
}

static void rival_releases_one(struct step_trial *trial)
{
	test_equal(step_consume(trial->rival, trial->handles[1]), 2);
	trial->handles[1] = 0;
}

/* Whatever the victim left in the queue, the next waiter gets its turn. */
static void others_still_get_room(struct step_trial *trial)
{
	struct bp_buf buf;

	test_equal(step_consume(trial->rival, trial->handles[0]), 1);
	if (trial->handles[1])
		test_equal(step_consume(trial->rival, trial->handles[1]), 2);
	test_ok(bp_alloc_wait(trial->other, STEP_BUFFER_BYTES, &buf, -1));
	test_ok(bp_release(trial->other, buf.handle));
}

STEP_CASE(alloc_wait, .prepare = rival_holds_two, .victim = victim_waits,
	  .race = rival_releases_one, .verify = others_still_get_room);
