/*
 * Counters that come round while a call is stopped. The real thing takes 2^24 operations for each
 * trial, so these cases do one, and then set the counter in the region to what it would be.
 */
#include "client/core/pool.h"
#include "tests/step/step.h"

#define NAME "name"
#define PLACES_MAX 1024

enum {
	ORIGINAL = 1,
	SUCCESSOR
};

static _Atomic uint64_t *word_of(bp_pool *pool, bp_handle handle)
{
	return &pool->region.records[bp_handle_index(handle)].word;
}

static void release_last(struct step_trial *trial)
{
	step_consume(trial->own, step_make(trial->own, SUCCESSOR));
	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	test_ok(STEP(trial, bp_release(trial->own, trial->handles[0])));
}

static void other_retains_and_the_value_wraps(struct step_trial *trial)
{
	_Atomic uint64_t *word = word_of(trial->other, trial->handles[0]);
	const uint64_t value = *word & BP_VALUE_MASK;

	trial->values[0] = bp_retain(trial->other, trial->handles[0], NULL) == 0;
	if (trial->values[0])
		*word = (*word & ~BP_VALUE_MASK) | value;
}

static void other_still_holds(struct step_trial *trial)
{
	if (trial->values[0])
		test_equal(step_consume(trial->other, trial->handles[0]), ORIGINAL);
}
STEP_CASE(wrap_of_a_vacant_word, .prepare = step_rival_makes, .victim = release_last,
	  .ready = step_rival_releases, .race = other_retains_and_the_value_wraps,
	  .verify = other_still_holds, .n_sampled = 40);

/* Unless the victim has kept the buffer alive, a successor gets its place and its very handle. */
static void generation_wraps(struct step_trial *trial)
{
	const bp_handle old = trial->handles[0];
	_Atomic uint64_t *word = word_of(trial->rival, old);
	bp_handle others[PLACES_MAX];
	size_t n = 0;

	test_ok(bp_trim(trial->rival));
	if (!bp_word_is_free(*word))
		return;
	while (!bp_word_is_live(*word)) {
		test_true(n < PLACES_MAX);
		others[n++] = step_make(trial->rival, SUCCESSOR);
	}
	*word = bp_word_make(old, trial->rival->region.slot_bits, 1);
	trial->handles[1] = old;
	for (size_t i = 0; i + 1 < n; i++)
		test_ok(bp_release(trial->rival, others[i]));
}

/* The second buffer keeps the page in use, so that the first one's place is taken again. */
static void rival_makes_two(struct step_trial *trial)
{
	step_rival_makes(trial);
	trial->handles[2] = step_make(trial->rival, SUCCESSOR);
}

static void rival_releases_the_others(struct step_trial *trial)
{
	if (trial->handles[1])
		test_equal(step_consume(trial->rival, trial->handles[1]), SUCCESSOR);
	test_equal(step_consume(trial->rival, trial->handles[2]), SUCCESSOR);
}

static void rival_names(struct step_trial *trial)
{
	rival_makes_two(trial);
	test_ok(bp_name_put(trial->rival, NAME, trial->handles[0], 0));
}

static void get(struct step_trial *trial)
{
	struct bp_buf buf;

	if (STEP(trial, bp_name_get(trial->own, NAME, &buf)) == 0)
		test_equal(step_consume(trial->own, buf.handle), ORIGINAL);
	else
		test_equal(trial->result, -ENOENT);
}

static void name_goes_and_generation_wraps(struct step_trial *trial)
{
	test_ok(bp_name_remove(trial->rival, NAME));
	generation_wraps(trial);
}
STEP_CASE(wrap_under_name_get, .prepare = rival_names, .victim = get,
	  .race = name_goes_and_generation_wraps, .verify = rival_releases_the_others,
	  .n_sampled = 40);

/* It may get the successor, since the handle is the same; but then it must really hold that. */
static void retain(struct step_trial *trial)
{
	if (STEP(trial, bp_retain(trial->own, trial->handles[0], NULL)) == 0)
		step_consume(trial->own, trial->handles[0]);
	else
		test_equal(trial->result, -ESTALE);
}

static void buffer_goes_and_generation_wraps(struct step_trial *trial)
{
	/* Sharing it first makes its last release reset the search for cells. */
	test_ok(bp_retain(trial->other, trial->handles[0], NULL));
	test_ok(bp_release(trial->other, trial->handles[0]));
	step_rival_releases(trial);
	generation_wraps(trial);
}
STEP_CASE(wrap_under_retain, .prepare = rival_makes_two, .victim = retain,
	  .race = buffer_goes_and_generation_wraps, .verify = rival_releases_the_others,
	  .n_sampled = 40);
