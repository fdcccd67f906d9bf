/*
 * The daemon as the victim in its look at the timers. Meanwhile the late worker, which is the
 * test's connection `other`, ends its job in one way or another.
 */
#include "tests/step/timers.h"

#define NAME "timers"
#define NUMBER 1

enum {
	SENDER,
	WORKER,
	LATE_WORKER
};

/* Of `values`. */
enum {
	N_ACKNOWLEDGED,
	IS_DELAYED_AGAIN
};

/* What LATE_WORKER has received; `job` is 0 once it has ended that. */
static struct bp_msg in_hand;

static void queue_job(struct step_trial *trial)
{
	trial->objects[SENDER] = OPEN(trial->rival, NAME, BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	trial->objects[WORKER] = OPEN(trial->rival, NAME, BP_WORKER);
	test_ok(put(trial->rival, trial->objects[SENDER], NUMBER, 0));
	in_hand.job = 0;
}

static void take_job(struct step_trial *trial)
{
	queue_job(trial);
	trial->objects[LATE_WORKER] = OPEN(trial->other, NAME, BP_WORKER, .deadline_ms = HOUR_MS);
	in_hand = take(trial->objects[LATE_WORKER]);
}

static void call_daemon_when_due(struct step_trial *trial)
{
	step_run_timers(trial->own);
	for (enum bp_timer_kind kind = 0; kind < BP_TIMER_KINDS; kind++)
		step_make_due(trial->own, kind, NULL);
	step_arm_daemon();
	step_run_timers(trial->own);
}

static void drain(struct step_trial *trial)
{
	struct bp_msg msg;

	while (bp_endpoint_recv(trial->objects[WORKER], &msg, sizeof(msg), 0) == 0) {
		test_equal(finish(trial->rival, trial->objects[WORKER], &msg), NUMBER);
		trial->values[N_ACKNOWLEDGED]++;
	}
}

static int end_in_hand(struct step_trial *trial, int (*end)(bp_endpoint *, uint64_t))
{
	uint64_t n_references = 0;

	test_ok(bp_ref_count(trial->other, in_hand.buf.handle, &n_references));
	test_equal(msg_number(&in_hand), NUMBER);

	const int r = end(trial->objects[LATE_WORKER], in_hand.job);
	test_true(r == 0 || r == -ETIME);
	in_hand.job = 0;
	return r;
}

static void acknowledge(struct step_trial *trial)
{
	trial->values[N_ACKNOWLEDGED] += end_in_hand(trial, bp_job_ack) == 0;
}

static void done_once(struct step_trial *trial)
{
	step_run_timers(trial->rival);
	drain(trial);
	if (in_hand.job)
		acknowledge(trial);
	test_equal(trial->values[N_ACKNOWLEDGED], 1);
	step_assert_no_timers(trial->rival);
	for (size_t i = 0; i < BP_ARRAY_SIZE(trial->objects); i++)
		bp_endpoint_close(trial->objects[i]);
	test_eventually(count_destinations(trial->rival) == 0);
}

#define EXPIRY_CASE(name, ...) \
	STEP_CASE(name, .daemon_call = STEP_TIMERS, .prepare = take_job, \
		  .victim = call_daemon_when_due, .n_sampled = 6, __VA_ARGS__)

static void was_taken_away(struct step_trial *trial)
{
	step_run_timers(trial->rival);
	drain(trial);
	test_equal(trial->values[N_ACKNOWLEDGED], 1);
	done_once(trial);
}
EXPIRY_CASE(daemon_expiry, .race = drain, .verify = was_taken_away);
EXPIRY_CASE(daemon_expiry_against_ack, .race = acknowledge, .verify = done_once);

static void give_back(struct step_trial *trial)
{
	end_in_hand(trial, bp_job_return);
	drain(trial);
}
EXPIRY_CASE(daemon_expiry_against_return, .race = give_back, .verify = done_once);

/* The daemon may be stopped between returning the job and making it findable. */
static void take_if_findable(struct step_trial *trial)
{
	const int r = bp_endpoint_recv(trial->objects[LATE_WORKER], &in_hand, sizeof(in_hand), 0);

	test_true(r == 0 || r == -EAGAIN);
}

/* The word then looks as it did, and the daemon may take this later delivery away. */
static void give_back_and_retake(struct step_trial *trial)
{
	end_in_hand(trial, bp_job_return);
	take_if_findable(trial);
}
EXPIRY_CASE(daemon_expiry_against_retake, .race = give_back_and_retake, .verify = done_once);

/* The new worker may get the old one's number. It has no deadline, so it must keep the job. */
static void close_and_replace(struct step_trial *trial)
{
	bp_endpoint_close(trial->objects[LATE_WORKER]);
	in_hand.job = 0;
	trial->objects[LATE_WORKER] = OPEN(trial->other, NAME, BP_WORKER);
	take_if_findable(trial);
}

static void successor_keeps_its_job(struct step_trial *trial)
{
	step_run_timers(trial->rival);
	test_true(!in_hand.job || recv_error(trial->objects[WORKER], 0) == -EAGAIN);
	done_once(trial);
}
EXPIRY_CASE(daemon_expiry_against_close, .race = close_and_replace,
	    .verify = successor_keeps_its_job);

/* Here the late worker is the trial's child process. It stays until its kept reference has gone. */
static void end_late(struct step_trial *trial)
{
	bp_endpoint *worker = OPEN(trial->own, NAME, BP_WORKER, .deadline_ms = HOUR_MS);
	const struct bp_msg msg = take(worker);

	step_pass_time(trial->own, BP_DEADLINE_TIMERS, NULL);
	step_arm_daemon();
	test_equal(bp_job_ack(worker, msg.job), -ETIME);
	test_eventually(bp_ref_count(trial->own, msg.buf.handle, &(uint64_t){ 0 }) == -ESTALE);
}
STEP_CASE(daemon_drops_kept_reference, .daemon_call = STEP_TIMERS, .prepare = queue_job,
	  .victim = end_late, .race = drain, .verify = done_once, .n_sampled = 6);

static void delay_job(struct step_trial *trial)
{
	queue_job(trial);
	test_ok(step_delay(trial->objects[WORKER], take(trial->objects[WORKER]).job));
}

static void delay_again_if_due(struct step_trial *trial)
{
	struct bp_msg msg;

	if (bp_endpoint_recv(trial->objects[WORKER], &msg, sizeof(msg), 0) == 0) {
		test_ok(step_delay(trial->objects[WORKER], msg.job));
		trial->values[IS_DELAYED_AGAIN] = true;
	}
}

static void second_delay_holds(struct step_trial *trial)
{
	step_run_timers(trial->rival);
	drain(trial);
	test_equal(trial->values[N_ACKNOWLEDGED], !trial->values[IS_DELAYED_AGAIN]);
	step_make_due(trial->rival, BP_DELAY_TIMERS, NULL);
	done_once(trial);
}
STEP_CASE(daemon_ends_delay, .daemon_call = STEP_TIMERS, .prepare = delay_job,
	  .victim = call_daemon_when_due, .race = delay_again_if_due, .verify = second_delay_holds,
	  .n_sampled = 6);
