/* The calls on a ring that take and drop references: queueing a transfer, and completing it. */
#include <sys/mman.h>
#include <unistd.h>

#include "tests/step/step.h"

#define N_RANGES 2

/* The rival shares each buffer, so its release races with the references of the operation. */
static void rival_allocates(struct step_trial *trial)
{
	for (uint64_t i = 0; i < N_RANGES; i++)
		trial->handles[i] = step_make(trial->rival, i + 1);
}

static void rival_releases_one(struct step_trial *trial)
{
	test_equal(step_consume(trial->rival, trial->handles[0]), 1);
}

static void the_other_is_whole(struct step_trial *trial)
{
	test_equal(step_consume(trial->rival, trial->handles[1]), 2);
}

/* Stops the call that queues a vectored write, or the one that completes it. */
static void write_ranges(struct step_trial *trial, bool stop_the_wait)
{
	const struct bp_ring_options options = { .depth = 1, .flags = BP_RING_NO_URING };
	const int fd = memfd_create("target", MFD_CLOEXEC);
	struct bp_buf ranges[N_RANGES];
	struct bp_completion done;
	bp_ring *ring = NULL;
	size_t n;

	test_ok(bp_ring_open(trial->own, &options, sizeof(options), &ring));
	for (size_t i = 0; i < N_RANGES; i++)
		test_ok(bp_retain(trial->own, trial->handles[i], &ranges[i]));
	if (stop_the_wait)
		test_ok(bp_ring_writev(ring, fd, ranges, N_RANGES, 0, 0, 0));
	else
		test_ok(STEP(trial, bp_ring_writev(ring, fd, ranges, N_RANGES, 0, 0, 0)));
	for (uint64_t i = 0; i < N_RANGES; i++)
		test_equal(step_consume(trial->own, ranges[i].handle), i + 1);
	if (stop_the_wait)
		test_ok(STEP(trial, bp_ring_wait(ring, &done, 1, &n, -1)));
	else
		test_ok(bp_ring_wait(ring, &done, 1, &n, -1));
	test_equal(done.buf.size, N_RANGES * STEP_BUFFER_BYTES);

	/* The file has the marks, so no buffer was reused while the operation held it. */
	for (uint64_t i = 0; i < N_RANGES; i++) {
		struct bp_buf copy;

		test_ok(bp_alloc(trial->own, STEP_BUFFER_BYTES, &copy));
		test_equal(read(fd, copy.data, copy.size), copy.size);
		test_equal(step_consume(trial->own, copy.handle), i + 1);
	}
	bp_ring_close(ring);
}

static void queue(struct step_trial *trial)
{
	write_ranges(trial, false);
}
STEP_CASE(ring_writev, .prepare = rival_allocates, .victim = queue, .race = rival_releases_one,
	  .verify = the_other_is_whole);

static void complete(struct step_trial *trial)
{
	write_ranges(trial, true);
}
STEP_CASE(ring_wait, .prepare = rival_allocates, .victim = complete, .race = rival_releases_one,
	  .verify = the_other_is_whole);
