/*
 * A worker is stopped while it returns a job with a delay. If another worker can get the job
 * meanwhile, that one delays it too, and the victim's timer must not end this second delay.
 */
#include "tests/step/timers.h"

#define NAME "delays"

enum {
	SENDER,
	WORKER
};

/* Of `values`: whether the test's worker has delayed the job. */
enum {
	IS_DELAYED_AGAIN
};

static void queue_job(struct step_trial *trial)
{
	trial->objects[SENDER] = OPEN(trial->rival, NAME, BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	trial->objects[WORKER] = OPEN(trial->rival, NAME, BP_WORKER);
	test_ok(put(trial->rival, trial->objects[SENDER], 1, 0));
}

static void delay(struct step_trial *trial, uint32_t deadline_ms)
{
	const struct bp_retry_options options = { .delay_ms = HOUR_MS };
	bp_endpoint *worker = OPEN(trial->own, NAME, BP_WORKER, .deadline_ms = deadline_ms);
	const uint64_t job = take(worker).job;
	const int r = STEP(trial, bp_job_retry(worker, job, &options, sizeof(options)));

	test_true(r == 0 || (r == -ETIME && deadline_ms));
}

static void delay_without_deadline(struct step_trial *trial)
{
	delay(trial, 0);
}

static void delay_with_deadline(struct step_trial *trial)
{
	delay(trial, HOUR_MS);
}

static void delay_again_if_due(struct step_trial *trial)
{
	struct bp_msg msg;

	if (bp_endpoint_recv(trial->objects[WORKER], &msg, sizeof(msg), 0) < 0)
		return;
	test_true(!trial->values[IS_DELAYED_AGAIN]);
	test_ok(step_delay(trial->objects[WORKER], msg.job));
	trial->values[IS_DELAYED_AGAIN] = true;
}

static void victims_delay_passes(struct step_trial *trial)
{
	step_pass_time(trial->rival, BP_DELAY_TIMERS, trial->objects[WORKER]);
	delay_again_if_due(trial);
}

static void nothing_comes_early(struct step_trial *trial)
{
	step_run_timers(trial->rival);
	test_equal(recv_error(trial->objects[WORKER], 0), -EAGAIN);
	victims_delay_passes(trial);
}

/* Wherever the victim is, one of its two timers now gives the job to the other worker. */
static void deadline_and_delay_pass(struct step_trial *trial)
{
	step_pass_time(trial->rival, BP_DEADLINE_TIMERS, NULL);
	delay_again_if_due(trial);
	victims_delay_passes(trial);
	test_true(trial->values[IS_DELAYED_AGAIN]);
}

static void comes_once_after_the_last_delay(struct step_trial *trial)
{
	delay_again_if_due(trial);
	victims_delay_passes(trial);
	test_true(trial->values[IS_DELAYED_AGAIN]);
	test_equal(recv_error(trial->objects[WORKER], 0), -EAGAIN);
	test_equal(describe(trial->rival, NAME).info.n_delayed, 1);

	step_pass_time(trial->rival, BP_DELAY_TIMERS, NULL);
	test_equal(get(trial->rival, trial->objects[WORKER]), 1);
	test_equal(depth_of(trial->objects[WORKER]), 0);
	step_assert_no_timers(trial->rival);
	bp_endpoint_close(trial->objects[SENDER]);
	bp_endpoint_close(trial->objects[WORKER]);
}
STEP_CASE(delay, .prepare = queue_job, .victim = delay_without_deadline,
	  .race = nothing_comes_early, .verify = comes_once_after_the_last_delay);
STEP_CASE(delay_with_deadline, .prepare = queue_job, .victim = delay_with_deadline,
	  .race = deadline_and_delay_pass, .race_again = victims_delay_passes,
	  .verify = comes_once_after_the_last_delay);
