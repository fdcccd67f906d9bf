/*
 * Deadlines and delays without waiting. The cases set theirs to an hour, and then move the timers
 * into the past at the moment of their choice.
 */
#pragma once

#include "shm/message/job-tables.h"
#include "tests/harness/numbers.h"
#include "tests/step/step.h"

#define HOUR_MS (3600 * 1000)

/* These return once the daemon has begun a look at the timers, and once it has finished it. */
void step_start_timers(bp_pool *pool);
void step_run_timers(bp_pool *pool);

/* Makes the timers of this kind due, except those of the endpoint `spared`, which may be NULL. */
void step_make_due(bp_pool *pool, enum bp_timer_kind kind, const bp_endpoint *spared);

/* step_make_due(), and then step_run_timers(). */
void step_pass_time(bp_pool *pool, enum bp_timer_kind kind, const bp_endpoint *spared);

/* Returns a job with a delay of an hour, and gives the result of that. */
int step_delay(bp_endpoint *worker, uint64_t job);

/* Asserts that the daemon leaves no timer in use. Call it when all jobs have ended. */
void step_assert_no_timers(bp_pool *pool);

/* How many state words are jobs in hand or returned jobs. */
unsigned step_count_jobs(bp_pool *pool);
