/* The calls of <bufpool/pool.h> on buffers. */
#include "tests/step/step.h"

#define RUN_BYTES 32768
#define HUGE_BYTES (STEP_CHUNK_BYTES + 4096)

static void alloc_and_use(struct step_trial *trial, size_t size)
{
	struct bp_buf buf;

	test_ok(STEP(trial, bp_alloc(trial->own, size, &buf)));
	test_equal(buf.size, size);
	step_set_mark(&buf, 1);
	test_equal(step_consume(trial->own, buf.handle), 1);
}

static void alloc_cached(struct step_trial *trial)
{
	step_consume(trial->own, step_make(trial->own, 1));
	alloc_and_use(trial, STEP_BUFFER_BYTES);
}
STEP_CASE(alloc_from_the_cache, .victim = alloc_cached);

static void alloc_slot(struct step_trial *trial)
{
	step_consume(trial->own, step_make_sized(trial->own, 5000, 1));
	alloc_and_use(trial, STEP_BUFFER_BYTES);
}
STEP_CASE(alloc_from_an_arena, .victim = alloc_slot);

static void alloc_run(struct step_trial *trial)
{
	alloc_and_use(trial, RUN_BYTES);
}
STEP_CASE(alloc_first_of_a_thread, .victim = alloc_run);

static void alloc_huge(struct step_trial *trial)
{
	alloc_and_use(trial, HUGE_BYTES);
}
STEP_CASE(alloc_huge, .victim = alloc_huge);

static void alloc_zeroed(struct step_trial *trial)
{
	struct bp_buf buf;

	step_consume(trial->own, step_make(trial->own, 1));
	test_ok(STEP(trial, bp_alloc_zeroed(trial->own, STEP_BUFFER_BYTES, &buf)));
	test_equal(step_consume(trial->own, buf.handle), 0);
}
STEP_CASE(alloc_zeroed_under_a_quota, .victim = alloc_zeroed, .option = "--quota=1M");

static void retain(struct step_trial *trial)
{
	if (STEP(trial, bp_retain(trial->own, trial->handles[0], NULL)) == 0)
		test_equal(step_consume(trial->own, trial->handles[0]), 1);
	else
		test_equal(trial->result, -ESTALE);
}
STEP_CASE(retain_against_the_last_release, .prepare = step_rival_makes, .victim = retain,
	  .race = step_rival_releases);

static void retain_again(struct step_trial *trial)
{
	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	test_ok(STEP(trial, bp_retain(trial->own, trial->handles[0], NULL)));
	test_ok(bp_release(trial->own, trial->handles[0]));
	test_equal(step_consume(trial->own, trial->handles[0]), 1);
}
STEP_CASE(retain_again, .prepare = step_rival_makes, .victim = retain_again,
	  .race = step_rival_releases);

/* A retain that races with a release either fails or keeps the buffer whole. */
static void other_tries_to_retain(struct step_trial *trial)
{
	const int r = bp_retain(trial->other, trial->handles[0], NULL);

	test_true(r == 0 || r == -ESTALE);
	trial->values[0] = r == 0;
}

static void other_releases_if_it_could(struct step_trial *trial)
{
	if (trial->values[0])
		test_equal(step_consume(trial->other, trial->handles[0]), 1);
	test_equal(bp_retain(trial->other, trial->handles[0], NULL), -ESTALE);
}

#define RELEASE_RACE .race = other_tries_to_retain, .verify = other_releases_if_it_could

static void release_own(struct step_trial *trial, size_t size)
{
	trial->handles[0] = step_make_sized(trial->own, size, 1);
	test_ok(STEP(trial, bp_release(trial->own, trial->handles[0])));
}

static void release_cached(struct step_trial *trial)
{
	release_own(trial, STEP_BUFFER_BYTES);
}
STEP_CASE(release_into_the_cache, .victim = release_cached, RELEASE_RACE);

static void release_huge(struct step_trial *trial)
{
	release_own(trial, HUGE_BYTES);
}
STEP_CASE(release_huge, .victim = release_huge, RELEASE_RACE);

/* A pool this small caches two such buffers at most. */
static void release_overflowing(struct step_trial *trial)
{
	bp_handle handles[3];

	for (size_t i = 0; i < 3; i++)
		handles[i] = step_make_sized(trial->own, RUN_BYTES, 1);
	step_consume(trial->own, handles[0]);
	step_consume(trial->own, handles[1]);
	trial->handles[0] = handles[2];
	test_ok(STEP(trial, bp_release(trial->own, handles[2])));
}
STEP_CASE(release_into_a_full_cache, .victim = release_overflowing, RELEASE_RACE);

static void release_shared(struct step_trial *trial)
{
	step_consume(trial->own, step_make(trial->own, 2));
	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	test_ok(STEP(trial, bp_release(trial->own, trial->handles[0])));
}
STEP_CASE(release_as_the_last_of_several, .prepare = step_rival_makes, .victim = release_shared,
	  .ready = step_rival_releases, RELEASE_RACE);
STEP_CASE(release_against_the_other_holder, .prepare = step_rival_makes, .victim = release_shared,
	  .race = step_rival_releases, .verify = other_releases_if_it_could);

static void look_up(struct step_trial *trial)
{
	struct bp_buf buf;

	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	test_ok(STEP(trial, bp_lookup(trial->own, trial->handles[0], &buf)));
	test_equal(buf.size, STEP_BUFFER_BYTES);
	test_equal(step_consume(trial->own, buf.handle), 1);
}
STEP_CASE(lookup, .prepare = step_rival_makes, .victim = look_up, .race = step_rival_releases);

/* The canaries would show it if the size landed on the buffer's successor. */
static void set_size_unheld(struct step_trial *trial)
{
	STEP(trial, bp_set_size(trial->own, trial->handles[0], 8));
	test_true(trial->result == -EPERM || trial->result == -ESTALE);
}
STEP_CASE(set_size_of_anothers, .prepare = step_rival_makes, .victim = set_size_unheld,
	  .race = step_rival_releases);

static void set_size(struct step_trial *trial)
{
	struct bp_buf buf;

	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	test_ok(STEP(trial, bp_set_size(trial->own, trial->handles[0], 8)));
	test_ok(bp_lookup(trial->own, trial->handles[0], &buf));
	test_equal(buf.size, 8);
	test_equal(step_consume(trial->own, buf.handle), 1);
}
STEP_CASE(set_size, .prepare = step_rival_makes, .victim = set_size, .race = step_rival_releases);

static void decode(struct step_trial *trial)
{
	struct bp_handle_info info;

	test_ok(STEP(trial, bp_handle_decode(trial->own, trial->handles[0], &info, sizeof(info))));
	test_equal(info.kind, BP_HANDLE_SUBPAGE);
}
STEP_CASE(handle_decode, .prepare = step_rival_makes, .victim = decode,
	  .race = step_rival_releases);

/* The rival's reference may have gone by then, but never the victim's own. */
static void count_references(struct step_trial *trial)
{
	uint64_t count = 0;

	test_ok(bp_retain(trial->own, trial->handles[0], NULL));
	test_ok(STEP(trial, bp_ref_count(trial->own, trial->handles[0], &count)));
	test_true(count == 1 || count == 2);
	test_equal(step_consume(trial->own, trial->handles[0]), 1);
}
STEP_CASE(ref_count, .prepare = step_rival_makes, .victim = count_references,
	  .race = step_rival_releases);

static void turn_cache_off(struct step_trial *trial)
{
	const struct bp_cache_options options = { .use = BP_CACHE_OFF };

	step_consume(trial->own, step_make(trial->own, 1));
	test_ok(STEP(trial, bp_set_cache_options(trial->own, &options, sizeof(options))));
	test_equal(step_consume(trial->own, step_make(trial->own, 2)), 2);
}
STEP_CASE(set_cache_options, .victim = turn_cache_off);
