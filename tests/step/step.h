/*
 * Stops a process before each instruction of a public call, works against it, and then continues
 * or kills it. That reaches the loops and the gaps that have no kill point, in the ordinary build
 * of the library.
 *
 * A case is up to seven functions. One trial runs them in this order:
 *
 *   prepare     in the test: sets the pool up, through `rival` and `other`
 *   victim      in a child, with its own connection `own`. It wraps ONE call in STEP(), checks what
 *               the call gave, and releases all that it holds
 *   ready       in the test, while the victim waits just before that call
 *   stopped     in the victim, at the stop and so in a signal handler: for racing its other threads
 *   race        in the test, while the victim is stopped inside the call
 *   race_again  in the test, while the victim is stopped a second time, a little further on
 *   verify      in the test, once the victim has ended and been swept. It releases all that is left
 *
 * After `race` the harness passes all free memory to other uses, as recycle.h describes. Those
 * buffers must be whole after `verify`, no other may be live, and the audit must pass. Assert with
 * test_ok(), test_equal() and test_true().
 *
 * With `daemon_call`, it is the daemon that is stopped and killed, in that part of its work.
 * `victim` then calls step_arm_daemon() in place of STEP(), and does what sets the daemon to that
 * work.
 *
 * `race` must not wait for a lock that the victim may hold, such as that of the names.
 *
 * To add a case, write STEP_CASE(name, .victim = ..., ...) in any file that local.mk lists.
 * `tests/step/test-step 'pattern*'` runs some cases, and BUFPOOL_TEST_STEPS=all tries every stop.
 */
#pragma once

#include <errno.h>

#include "tests/harness/harness.h"

/* It is in shared memory, and starts each trial as zero but for the first five fields. */
struct step_trial {
	struct test_daemon *daemon;
	bp_pool *rival, *other; /* two connections of the test's */
	uint64_t random; /* for variety between trials */
	bool daemon_is_victim; /* `race` then gets no answer from it, and so cannot allocate */

	bp_pool *own; /* the victim's connection; it sets this to NULL if it closes it */
	bool returned; /* the call has returned, and `result` is what it gave */
	int result;
	bool killed; /* in `verify`: the victim was killed rather than continued */

	/* For the case's own use. */
	bp_handle handles[4];
	bp_channel *channel;
	void *objects[4];
	uint64_t values[16];
};

typedef void step_fn(struct step_trial *trial);

enum step_daemon_call {
	STEP_CLIENT, /* the daemon is not the victim */
	STEP_SWEEP,
	STEP_DECAY,
	STEP_COMMIT,
	STEP_COMMIT_HUGE,
	STEP_TRIM,
	STEP_REQUEUE,
	STEP_FALLBACK_TAKE,
	STEP_FALLBACK_END,
	STEP_TIMERS,
};

struct step_case {
	const char *name;
	/* All but `victim` may be NULL. */
	step_fn *prepare, *victim, *ready, *stopped, *race, *race_again, *verify;
	enum step_daemon_call daemon_call;
	const char *option; /* one more for the daemon, such as "--quota=1M"; may be NULL */
	unsigned n_sampled; /* stops that the suite tries, if not the usual ten */
};

void step_register(const struct step_case *step_case);

#define STEP_CASE(id, ...) \
	__attribute__((constructor)) static void register_##id(void) \
	{ \
		static const struct step_case step_case = { .name = #id, __VA_ARGS__ }; \
		step_register(&step_case); \
	} \
	struct step_case

/* Makes the call that is stopped. It yields an int; for a void call, write (call, 0). */
#define STEP(trial, call) (step_begin(), step_end((trial), (call)))
void step_begin(void);
int step_end(struct step_trial *trial, int result);

/* The daemon's next call of the case's kind is the one that is stopped. */
void step_arm_daemon(void);

/* The daemon's chunks are this large, and its budget is 16 of them. */
#define STEP_CHUNK_BYTES (256 * 1024UL)
#define STEP_BUFFER_BYTES 64

/* A buffer of STEP_BUFFER_BYTES, or of `size`, whose bytes follow from a mark other than 0. */
bp_handle step_make(bp_pool *pool, uint64_t mark);
bp_handle step_make_sized(bp_pool *pool, size_t size, uint64_t mark);

/* Writes a mark over the `size` bytes of a buffer. */
void step_set_mark(const struct bp_buf *buf, uint64_t mark);

/* The mark of a buffer, which `pool` must hold and which must be whole. */
uint64_t step_mark(bp_pool *pool, bp_handle handle);

/* The same, and then releases it. */
uint64_t step_consume(bp_pool *pool, bp_handle handle);

/* For `prepare`, and `race` or `verify`: the rival's buffer handles[0], with the mark 1. */
step_fn step_rival_makes, step_rival_releases;
