/* One trial of a case, as step.h describes it. */
#pragma once

#include "tests/step/step.h"
#include "tests/step/stepper.h"

struct step_run {
	const struct step_case *step_case;
	struct test_daemon *daemon;
	bp_pool *rival, *other;
	uint64_t random;
};

/*
 * A victim that does not reach the stop is stopped after the call instead. The result lasts until
 * the next trial.
 */
const struct stepper *step_run_trial(struct step_run *run, struct stepper_stop stop, bool killing);
