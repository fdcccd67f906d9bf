/* One trial of a case, as step.h describes it. */
#pragma once

#include <stdatomic.h>

#include "tests/step/step.h"
#include "tests/step/stepper.h"

struct step_run {
	const struct step_case *step_case;
	struct test_daemon *daemon;
	bp_pool *rival, *other;
	uint64_t random;
};

/* What the test, the victim and the daemon share. */
struct step_shared {
	struct step_trial trial;
	enum step_daemon_call daemon_call;
	atomic_bool daemon_armed;
	unsigned n_stops_wanted;
	struct stepper stepper;
};

/* The test makes it, and a daemon that the test has started since finds it. */
struct step_shared *step_shared(void);

/*
 * A victim that does not reach the stop is stopped after the call instead. The result lasts until
 * the next trial.
 */
const struct stepper *step_run_trial(struct step_run *run, struct stepper_stop stop,
				     uint32_t second_offset, bool killing);
