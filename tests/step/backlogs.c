/* An allocation in a full pool, which gets its room from a lossy subscriber's backlog. */
#include "tests/harness/numbers.h"
#include "tests/step/step.h"

#define NAME "shed"
#define BYTES (STEP_CHUNK_BYTES / 2)
#define N_MESSAGES 4
#define N_READ 2 /* by the lossless subscriber, before the call */

enum {
	PUBLISHER,
	LOSSLESS,
	LOSSY
};

/* The number of the next message. */
static uint64_t read_next(struct step_trial *trial, unsigned subscriber, uint64_t last)
{
	const struct bp_msg msg = take(trial->objects[subscriber]);

	test_true(subscriber == LOSSY || msg.n_missed == 0);
	test_equal(step_consume(trial->rival, msg.buf.handle), last + msg.n_missed + 1);
	return last + msg.n_missed + 1;
}

static void fill_the_pool(struct step_trial *trial)
{
	struct bp_buf filler;

	test_ok(bp_alloc(trial->rival, 16 * STEP_CHUNK_BYTES - N_MESSAGES * BYTES, &filler));
	trial->handles[0] = filler.handle;
	trial->objects[PUBLISHER] =
		OPEN(trial->rival, NAME, BP_PUBLISHER, .flags = BP_OPEN_TEMPORARY);
	trial->objects[LOSSLESS] = OPEN(trial->rival, NAME, BP_SUBSCRIBER);
	trial->objects[LOSSY] = OPEN(trial->rival, NAME, BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);
	for (uint64_t number = 1; number <= N_MESSAGES; number++) {
		const struct bp_msg msg = { .buf.handle =
						    step_make_sized(trial->rival, BYTES, number) };

		test_ok(bp_endpoint_send(trial->objects[PUBLISHER], &msg, sizeof(msg), 0));
	}
	for (uint64_t last = 0; last < N_READ;)
		last = read_next(trial, LOSSLESS, last);
}

static void allocate(struct step_trial *trial)
{
	struct bp_buf buf;

	test_ok(STEP(trial, bp_alloc(trial->own, BYTES, &buf)));
	step_set_mark(&buf, 100);
	test_equal(step_consume(trial->own, buf.handle), 100);
}

/* The subscriber goes for the very message that is being dropped. The canaries need the room. */
static void read_lossily(struct step_trial *trial)
{
	trial->values[0] = read_next(trial, LOSSY, 0);
	test_ok(bp_release(trial->rival, trial->handles[0]));
}

static void the_rest_is_whole(struct step_trial *trial)
{
	for (uint64_t last = N_READ; last < N_MESSAGES;)
		last = read_next(trial, LOSSLESS, last);
	for (uint64_t last = trial->values[0]; last < N_MESSAGES;)
		last = read_next(trial, LOSSY, last);
	for (unsigned i = PUBLISHER; i <= LOSSY; i++)
		bp_endpoint_close(trial->objects[i]);
}
STEP_CASE(alloc_by_shedding, .prepare = fill_the_pool, .victim = allocate, .race = read_lossily,
	  .verify = the_rest_is_whole);
