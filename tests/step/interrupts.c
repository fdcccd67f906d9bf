/*
 * Ending a wait. A thread of the victim's sleeps on a channel, and the call disturbs the very word
 * on which other processes sleep and wake. The race sends a job, which must not be lost.
 */
#include <pthread.h>
#include <unistd.h>

#include "tests/harness/numbers.h"
#include "tests/step/step.h"

#define NAME "interrupted"

static void open_channel(struct step_trial *trial)
{
	trial->objects[0] = OPEN(trial->rival, NAME, BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	trial->objects[1] = OPEN(trial->rival, NAME, BP_WORKER);
}

static void send_job(struct step_trial *trial)
{
	test_ok(put(trial->rival, trial->objects[0], 1, 0));
}

static void job_comes_once(struct step_trial *trial)
{
	test_equal(get(trial->rival, trial->objects[1]), 1);
	test_equal(recv_error(trial->objects[1], 0), -EAGAIN);
	bp_endpoint_close(trial->objects[0]);
	bp_endpoint_close(trial->objects[1]);
}

#define INTERRUPT_CASE(name) \
	STEP_CASE(name, .prepare = open_channel, .victim = (name), .race = send_job, \
		  .verify = job_comes_once, .n_sampled = 4)

struct sleeper {
	bp_endpoint *worker;
	pthread_t thread;
	_Atomic pid_t id;
	struct bp_cancel_token token;
};

/* It acknowledges nothing, so closing returns the job if it got it. */
static void *take_until_interrupted(void *argument)
{
	struct sleeper *sleeper = argument;
	struct bp_msg msg;
	int r;

	bp_cancel_watch(&sleeper->token);
	sleeper->id = gettid();
	while ((r = bp_endpoint_recv(sleeper->worker, &msg, sizeof(msg), -1)) == 0)
		;
	test_equal(r, -EINTR);
	return NULL;
}

static void start_sleeper(struct step_trial *trial, struct sleeper *sleeper)
{
	*sleeper = (struct sleeper){ .worker = OPEN(trial->own, NAME, BP_WORKER) };
	test_ok(pthread_create(&sleeper->thread, NULL, take_until_interrupted, sleeper));
	test_eventually(sleeper->id && test_sleeps_on_region(sleeper->id));
}

static void join_sleeper(const struct sleeper *sleeper)
{
	test_ok(pthread_join(sleeper->thread, NULL));
	bp_endpoint_close(sleeper->worker);
}

static void pool_interrupt(struct step_trial *trial)
{
	struct sleeper sleeper;

	start_sleeper(trial, &sleeper);
	STEP(trial, (bp_interrupt(trial->own), 0));
	join_sleeper(&sleeper);
}
INTERRUPT_CASE(pool_interrupt);

static void endpoint_interrupt(struct step_trial *trial)
{
	struct sleeper sleeper;

	start_sleeper(trial, &sleeper);
	STEP(trial, (bp_endpoint_interrupt(sleeper.worker), 0));
	join_sleeper(&sleeper);
}
INTERRUPT_CASE(endpoint_interrupt);

static void pool_resume(struct step_trial *trial)
{
	bp_endpoint *caller = OPEN(trial->own, NAME, BP_CALLER);

	bp_interrupt(trial->own);
	test_equal(recv_error(caller, 1), -EINTR);
	STEP(trial, (bp_resume(trial->own), 0));
	test_equal(recv_error(caller, 1), -ETIMEDOUT);
}
INTERRUPT_CASE(pool_resume);

static void endpoint_resume(struct step_trial *trial)
{
	bp_endpoint *caller = OPEN(trial->own, NAME, BP_CALLER);

	bp_endpoint_interrupt(caller);
	test_equal(recv_error(caller, 1), -EINTR);
	STEP(trial, (bp_endpoint_resume(caller), 0));
	test_equal(recv_error(caller, 1), -ETIMEDOUT);
}
INTERRUPT_CASE(endpoint_resume);

static void cancel_wait(struct step_trial *trial)
{
	struct sleeper sleeper;

	start_sleeper(trial, &sleeper);
	STEP(trial, (bp_cancel(&sleeper.token), 0));
	join_sleeper(&sleeper);
}
INTERRUPT_CASE(cancel_wait);

/* The token is cancelled at the stop, as by a signal handler, and the next wait must notice. */
static struct bp_cancel_token own_token;

static void cancel_own_token(struct step_trial *trial)
{
	(void)trial;
	bp_cancel(&own_token);
}

static void cancel_watch(struct step_trial *trial)
{
	bp_endpoint *caller = OPEN(trial->own, NAME, BP_CALLER);

	STEP(trial, (bp_cancel_watch(&own_token), 0));
	test_equal(recv_error(caller, -1), -EINTR);
}
STEP_CASE(cancel_watch, .prepare = open_channel, .victim = cancel_watch,
	  .stopped = cancel_own_token, .race = send_job, .verify = job_comes_once);

/* The job is sent at the stop. If the call ends first, it times out. */
static void endpoint_select(struct step_trial *trial)
{
	bp_endpoint *endpoints[] = { OPEN(trial->own, NAME, BP_CALLER),
				     OPEN(trial->own, NAME, BP_WORKER) };
	size_t index = 0;
	const int r = STEP(trial, bp_endpoint_select(endpoints, 2, &index, 1));

	test_true(r == -ETIMEDOUT || (r == 0 && index == 1));
	test_ok(bp_endpoint_select(endpoints, 2, &index, 0));
	test_equal(index, 1);
}
INTERRUPT_CASE(endpoint_select);
