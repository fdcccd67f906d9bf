/* Reusing a released huge buffer for a smaller size, while a rival and the daemon want it too. */
#include "tests/step/step.h"

#define LARGER_BYTES (3 * STEP_CHUNK_BYTES)
#define SMALLER_BYTES (2 * STEP_CHUNK_BYTES + 100)

static void rival_releases_one(struct step_trial *trial)
{
	test_equal(step_consume(trial->rival, step_make_sized(trial->rival, LARGER_BYTES, 1)), 1);
}

static void victim_reuses(struct step_trial *trial)
{
	struct bp_buf buf;

	test_ok(STEP(trial, bp_alloc(trial->own, SMALLER_BYTES, &buf)));
	test_equal(buf.size, SMALLER_BYTES);
	step_set_mark(&buf, 2);
	test_ok(bp_trim(trial->own));
	test_equal(step_consume(trial->own, buf.handle), 2);
}

static void rival_allocates(struct step_trial *trial)
{
	trial->handles[0] = step_make_sized(trial->rival, LARGER_BYTES, 3);
}

/* Whatever a dead victim left half resized serves the larger size again. */
static void all_are_whole(struct step_trial *trial)
{
	test_equal(step_consume(trial->other, step_make_sized(trial->other, LARGER_BYTES, 4)), 4);
	if (trial->handles[0])
		test_equal(step_consume(trial->rival, trial->handles[0]), 3);
}

STEP_CASE(reuse_huge, .ready = rival_releases_one, .victim = victim_reuses, .race = rival_allocates,
	  .verify = all_are_whole);
