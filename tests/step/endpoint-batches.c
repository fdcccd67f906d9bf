/* Batches of messages and of acknowledgements, beside another worker that takes what it can. */
#include "tests/step/timers.h"

#define NAME "batches"
#define BATCH 3

enum {
	SENDER,
	WORKER
};

static void open_channel(struct step_trial *trial)
{
	trial->objects[SENDER] = OPEN(trial->rival, NAME, BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	trial->objects[WORKER] = OPEN(trial->rival, NAME, BP_WORKER);
}

static void queue_batch(struct step_trial *trial)
{
	open_channel(trial);
	put_all(trial->rival, trial->objects[SENDER], 1, BATCH);
}

/* `values` counts the acknowledgements of each number. */
static void drain(struct step_trial *trial)
{
	struct bp_msg msg;

	while (bp_endpoint_recv(trial->objects[WORKER], &msg, sizeof(msg), 0) == 0)
		trial->values[finish(trial->rival, trial->objects[WORKER], &msg)]++;
}

static void take_over(struct step_trial *trial)
{
	step_pass_time(trial->rival, BP_DEADLINE_TIMERS, NULL);
	drain(trial);
	test_equal(step_count_jobs(trial->rival), 0);
}

static void finish_all(struct step_trial *trial)
{
	drain(trial);
	bp_endpoint_close(trial->objects[SENDER]);
	bp_endpoint_close(trial->objects[WORKER]);
}

static void send_batch(struct step_trial *trial)
{
	bp_endpoint *sender = OPEN(trial->own, NAME, BP_SENDER);
	struct bp_msg msgs[BATCH];
	size_t n = 0;

	for (size_t i = 0; i < BATCH; i++)
		msgs[i] = make_msg(trial->own, i + 1);
	test_ok(STEP(trial, bp_endpoint_send_batch(sender, msgs, sizeof(*msgs), BATCH, &n, 0)));
	test_equal(n, BATCH);
}

static void first_ones_came(struct step_trial *trial)
{
	finish_all(trial);
	for (size_t number = 1; number <= BATCH; number++)
		test_between(trial->values[number], trial->returned,
			     number == 1 ? 1 : trial->values[number - 1]);
}
STEP_CASE(endpoint_send_batch, .prepare = open_channel, .victim = send_batch, .race = drain,
	  .verify = first_ones_came);

/* It acknowledges nothing, so the test must get every job. */
static void receive_batch(struct step_trial *trial)
{
	bp_endpoint *worker = OPEN(trial->own, NAME, BP_WORKER, .deadline_ms = HOUR_MS);
	struct bp_msg msgs[BATCH];
	size_t n = 0;
	const int r =
		STEP(trial, bp_endpoint_recv_batch(worker, msgs, sizeof(*msgs), BATCH, &n, 0, 0));

	test_true(r == -EAGAIN || (r == 0 && n > 0));
	for (size_t i = 0; i < n; i++)
		test_equal(msg_number(&msgs[i]), i + 1);
	bp_endpoint_close(worker);
}

static void each_came_once(struct step_trial *trial)
{
	finish_all(trial);
	for (size_t number = 1; number <= BATCH; number++)
		test_equal(trial->values[number], 1);
}
STEP_CASE(endpoint_recv_batch, .prepare = queue_batch, .victim = receive_batch, .race = take_over,
	  .verify = each_came_once);

static void acknowledge_batch(struct step_trial *trial)
{
	bp_endpoint *worker = OPEN(trial->own, NAME, BP_WORKER, .deadline_ms = HOUR_MS);
	uint64_t jobs[BATCH];

	for (size_t i = 0; i < BATCH; i++)
		jobs[i] = take(worker).job;
	STEP(trial, bp_job_ack_batch(worker, jobs, BATCH));
	test_equal(trial->result, trial->values[BATCH] ? -ETIME : 0);
	for (size_t i = 0; i < BATCH; i++)
		test_equal(bp_job_ack(worker, jobs[i]), -ESTALE);
}

static void last_ones_came(struct step_trial *trial)
{
	finish_all(trial);
	for (size_t number = 1; number <= BATCH; number++)
		test_between(trial->values[number], trial->values[number - 1], 1);
}
STEP_CASE(job_ack_batch, .prepare = queue_batch, .victim = acknowledge_batch, .race = take_over,
	  .verify = last_ones_came);
