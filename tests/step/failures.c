/* Requests that fail: error replies, the reasons for retries, and purging a channel. */
#include <string.h>

#include "tests/step/timers.h"

#define NAME "failures"
#define REASON "the first request's reason"
#define N_SUCCESSORS 70

enum {
	CALLER,
	WORKER
};

/* Of `values`. */
enum {
	REQUEST,
	N_ERRORS,
	N_TAKEN,
	N_PURGED
};

static uint64_t ask(bp_pool *pool, bp_endpoint *caller)
{
	const struct bp_msg msg = make_msg(pool, 1);
	uint64_t id = 0;

	test_ok(bp_request_send(caller, &msg, sizeof(msg), &id, 0));
	return id;
}

static void open_channel(struct step_trial *trial)
{
	trial->objects[CALLER] = OPEN(trial->rival, NAME, BP_CALLER, .capacity = 2 * N_SUCCESSORS,
				      .flags = BP_OPEN_TEMPORARY);
	trial->objects[WORKER] = OPEN(trial->rival, NAME, BP_WORKER);
}

static void rival_asks(struct step_trial *trial)
{
	open_channel(trial);
	trial->values[REQUEST] = ask(trial->rival, trial->objects[CALLER]);
}

static void close_all(struct step_trial *trial)
{
	bp_endpoint_close(trial->objects[CALLER]);
	bp_endpoint_close(trial->objects[WORKER]);
	test_eventually(count_destinations(trial->rival) == 0);
}

/* Only the first request may have a reply, and that must be this error. */
static void collect(struct step_trial *trial, uint32_t error)
{
	struct bp_msg reply;
	int r;

	while ((r = bp_endpoint_recv(trial->objects[CALLER], &reply, sizeof(reply), 0)) !=
	       -EAGAIN) {
		test_equal(r, -EREMOTEIO);
		test_true(reply.request == trial->values[REQUEST] && reply.error == error);
		trial->values[N_ERRORS]++;
	}
}

/* The new requests take the envelope of the old one. */
static void collect_and_ask_again(struct step_trial *trial)
{
	collect(trial, EDOM);
	if (trial->values[N_ERRORS] == 0) {
		test_true(!trial->returned);
		test_ok(bp_request_cancel(trial->objects[CALLER], trial->values[REQUEST]));
	}
	for (unsigned i = 0; i < N_SUCCESSORS; i++)
		ask(trial->rival, trial->objects[CALLER]);
}

static void no_more_came(struct step_trial *trial)
{
	test_equal(recv_error(trial->objects[CALLER], 0), -EAGAIN);
	close_all(trial);
}

static void reply_with_error(struct step_trial *trial, struct bp_msg reply)
{
	bp_endpoint *server = OPEN(trial->own, NAME, BP_RECEIVER);
	const struct bp_msg request = take(server);

	reply.request = request.request;
	reply.error = EDOM;
	finish(trial->own, server, &request);
	test_ok(STEP(trial, bp_reply(server, &reply, sizeof(reply))));
}

static void reply_bare(struct step_trial *trial)
{
	reply_with_error(trial, (struct bp_msg){ 0 });
}
STEP_CASE(error_reply_bare, .prepare = rival_asks, .victim = reply_bare,
	  .race = collect_and_ask_again, .verify = no_more_came);

static void reply_with_payload(struct step_trial *trial)
{
	reply_with_error(trial, make_msg(trial->own, 3));
}
STEP_CASE(error_reply_with_payload, .prepare = rival_asks, .victim = reply_with_payload,
	  .race = collect_and_ask_again, .verify = no_more_came);

static void collect_error(struct step_trial *trial)
{
	bp_endpoint *caller = OPEN(trial->own, NAME, BP_CALLER);
	const uint64_t id = ask(trial->own, caller);
	struct bp_msg reply;

	test_equal(STEP(trial, bp_endpoint_recv(caller, &reply, sizeof(reply), 0)), -EREMOTEIO);
	test_true(reply.request == id && reply.error == EDOM && !reply.buf.handle);
}

static void rival_refuses(struct step_trial *trial)
{
	const struct bp_msg request = take(trial->objects[WORKER]);
	const struct bp_msg reply = { .request = request.request, .error = EDOM };

	test_ok(bp_reply(trial->objects[WORKER], &reply, sizeof(reply)));
	test_ok(bp_job_ack(trial->objects[WORKER], request.job));
}

static void rival_asks_often(struct step_trial *trial)
{
	for (unsigned i = 0; i < N_SUCCESSORS; i++)
		ask(trial->rival, trial->objects[CALLER]);
}
STEP_CASE(error_collect, .prepare = open_channel, .victim = collect_error, .ready = rival_refuses,
	  .race = rival_asks_often, .verify = no_more_came);

static int retry(bp_endpoint *worker, uint64_t job, const char *reason)
{
	const struct bp_retry_options options = { .reason = reason };

	return bp_job_retry(worker, job, &options, sizeof(options));
}

static void rival_asks_and_retries(struct step_trial *trial)
{
	rival_asks(trial);
	test_ok(retry(trial->objects[WORKER], take(trial->objects[WORKER]).job, REASON));
}

/* The reason may be lost, but it is never torn or another request's. */
static void check_request(struct step_trial *trial)
{
	char reason[BP_REASON_MAX + 1];
	const int r = STEP(trial, bp_request_check(trial->own, trial->values[REQUEST], reason));

	test_true(r == 0 || r == -ESTALE);
	test_true(strcmp(reason, REASON) == 0 || !reason[0]);
	test_equal(bp_request_check(trial->own, trial->values[REQUEST], NULL), -ESTALE);
}

static void cancel_and_retry_others(struct step_trial *trial)
{
	test_ok(bp_request_cancel(trial->objects[CALLER], trial->values[REQUEST]));
	get(trial->rival, trial->objects[WORKER]);
	for (unsigned i = 0; i < N_SUCCESSORS; i++) {
		ask(trial->rival, trial->objects[CALLER]);
		test_ok(retry(trial->objects[WORKER], take(trial->objects[WORKER]).job, "another"));
		get(trial->rival, trial->objects[WORKER]);
	}
}
STEP_CASE(request_check, .prepare = rival_asks_and_retries, .victim = check_request,
	  .race = cancel_and_retry_others, .verify = no_more_came);

static void retry_with_reason(struct step_trial *trial)
{
	bp_endpoint *worker = OPEN(trial->own, NAME, BP_WORKER);
	const uint64_t job = take(worker).job;

	test_ok(STEP(trial, retry(worker, job, REASON)));
}

static void reason_is_whole_or_empty(struct step_trial *trial)
{
	char reason[BP_REASON_MAX + 1];

	test_ok(bp_request_check(trial->rival, trial->values[REQUEST], reason));
	test_true(strcmp(reason, REASON) == 0 || (!reason[0] && !trial->returned));
}

static void job_is_back(struct step_trial *trial)
{
	reason_is_whole_or_empty(trial);
	test_equal(get(trial->rival, trial->objects[WORKER]), 1);
	no_more_came(trial);
}
STEP_CASE(retry_with_reason, .prepare = rival_asks, .victim = retry_with_reason,
	  .race = reason_is_whole_or_empty, .verify = job_is_back);

/* The channel has a delayed job, a returned one, and two queued: a request and a plain message. */
#define N_TO_PURGE 4

static void fill_channel(struct step_trial *trial)
{
	open_channel(trial);

	bp_endpoint *sender = OPEN(trial->rival, NAME, BP_SENDER), *worker = trial->objects[WORKER];
	put_all(trial->rival, sender, 2, 4);
	trial->values[REQUEST] = ask(trial->rival, trial->objects[CALLER]);
	test_ok(step_delay(worker, take(worker).job));
	test_ok(bp_job_return(worker, take(worker).job));
	bp_endpoint_close(sender);
}

static void purge(struct step_trial *trial)
{
	test_ok(STEP(trial, bp_channel_purge(trial->own, NAME, &trial->values[N_PURGED])));
}

/* If the test's worker gets the request, it fails that as the purge would have. */
static void take_what_is_left(struct step_trial *trial)
{
	struct bp_msg msg;

	while (bp_endpoint_recv(trial->objects[WORKER], &msg, sizeof(msg), 0) == 0) {
		const struct bp_msg reply = { .request = msg.request, .error = ECANCELED };

		if (msg.request)
			test_ok(bp_reply(trial->objects[WORKER], &reply, sizeof(reply)));
		finish(trial->rival, trial->objects[WORKER], &msg);
		trial->values[N_TAKEN]++;
	}
	collect(trial, ECANCELED);
}

/* The new requests get the old messages' words and envelopes. Those in hand must be left alone. */
static void take_and_reuse(struct step_trial *trial)
{
	take_what_is_left(trial);
	for (size_t i = 0; i < BP_ARRAY_SIZE(trial->handles); i++) {
		ask(trial->rival, trial->objects[CALLER]);
		trial->handles[i] = take(trial->objects[WORKER]).job;
	}
}

static void each_went_one_way(struct step_trial *trial)
{
	test_ok(bp_job_ack_batch(trial->objects[WORKER], trial->handles,
				 BP_ARRAY_SIZE(trial->handles)));
	step_pass_time(trial->rival, BP_DELAY_TIMERS, NULL);
	take_what_is_left(trial);
	test_equal(trial->values[N_ERRORS], 1);
	test_between(trial->values[N_TAKEN] + trial->values[N_PURGED],
		     trial->returned ? N_TO_PURGE : 0, N_TO_PURGE);
	step_assert_no_timers(trial->rival);
	close_all(trial);
}
STEP_CASE(channel_purge, .prepare = fill_channel, .victim = purge, .race = take_and_reuse,
	  .verify = each_went_one_way);
