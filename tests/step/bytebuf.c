/* Slicing and releasing a ByteBuf, which change the count of its memory by a path of their own. */
#include "tests/step/step.h"

#define MARK 7

static bool is_held(bp_pool *pool, bp_handle handle)
{
	struct bp_buf buf;

	return bp_lookup(pool, handle, &buf) == 0;
}

static void slice_and_release(struct step_trial *trial, bool stop_in_slice)
{
	const bp_handle handle = trial->handles[0] = step_make(trial->own, MARK);
	struct bp_bytebuf whole, slice;
	struct bp_buf range;

	test_ok(bp_lookup(trial->own, handle, &range));
	test_ok(bp_bytebuf_wrap(trial->own, &range, &whole));
	if (stop_in_slice) {
		test_ok(STEP(trial, bp_bytebuf_slice(&whole, 0, 1, &slice)));
		test_ok(bp_bytebuf_release(&slice));
	} else {
		test_ok(bp_bytebuf_slice(&whole, 0, 1, &slice));
		test_ok(STEP(trial, bp_bytebuf_release(&slice)));
	}
	test_equal(step_mark(trial->own, handle), MARK);
	test_ok(bp_bytebuf_release(&whole));
	test_true(!is_held(trial->own, handle));
}

static void slices(struct step_trial *trial)
{
	slice_and_release(trial, true);
}

static void releases_slice(struct step_trial *trial)
{
	slice_and_release(trial, false);
}

/* Sharing sets a bit in the very word that the victim is about to swap. */
static void rival_shares(struct step_trial *trial)
{
	test_ok(bp_retain(trial->rival, trial->handles[0], NULL));
}

static void rival_kept_it(struct step_trial *trial)
{
	test_equal(step_consume(trial->rival, trial->handles[0]), MARK);
}
STEP_CASE(bytebuf_slice, .victim = slices, .race = rival_shares, .verify = rival_kept_it);
STEP_CASE(bytebuf_release_slice, .victim = releases_slice, .race = rival_shares,
	  .verify = rival_kept_it);
