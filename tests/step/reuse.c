/*
 * The calls that read a channel, a topic or an endpoint which they have no hold on, while it ends
 * and its entry passes to another. successors.h has the race.
 */
#include <string.h>

#include "tests/step/successors.h"

#define REUSE_CASE(name) \
	STEP_CASE(name, .prepare = step_open_predecessors, .victim = (name), WITH_SUCCESSORS)

static void found_or_gone(int r)
{
	test_true(r == 0 || r == -ENOENT);
}

static int check_old_message(void *context, const struct bp_msg *msg)
{
	(void)context;
	test_true(msg_number(msg) < FIRST_NEW_NUMBER);
	return 0;
}

static void reuse_under_channel_peek(struct step_trial *trial)
{
	found_or_gone(
		STEP(trial, bp_channel_peek(trial->own, OLD_CHANNEL, check_old_message, NULL)));
}
REUSE_CASE(reuse_under_channel_peek);

static void reuse_under_topic_peek(struct step_trial *trial)
{
	found_or_gone(STEP(trial, bp_topic_peek(trial->own, OLD_TOPIC, check_old_message, NULL)));
}
REUSE_CASE(reuse_under_topic_peek);

/* Each listing must have the figures of the destination that it names. */
static int check_listing(void *wanted_name, const struct bp_destination_info *info)
{
	const bool is_old = strncmp(info->name, "old ", 4) == 0;

	test_true(is_old || strncmp(info->name, "new ", 4) == 0);
	test_true(!wanted_name || strcmp(info->name, wanted_name) == 0);
	test_equal(info->capacity, is_old ? OLD_CAPACITY : NEW_CAPACITY);
	test_true(!is_old || info->n_sent <= OLD_CAPACITY);
	for (size_t i = 0; is_old && i < info->n_openers; i++)
		test_true(info->openers[i]->n_messages <= OLD_CAPACITY);
	return 0;
}

static void reuse_under_channel_list(struct step_trial *trial)
{
	test_ok(STEP(trial, bp_channel_list(trial->own, NULL, check_listing, NULL)));
}
REUSE_CASE(reuse_under_channel_list);

static void reuse_under_topic_list(struct step_trial *trial)
{
	found_or_gone(STEP(
		trial, bp_topic_list(trial->own, OLD_TOPIC, check_listing, (char[]){ OLD_TOPIC })));
}
REUSE_CASE(reuse_under_topic_list);

/* The topic is full, but its only subscriber is lossy, and so may not make the publisher wait. */
static void reuse_under_publish(struct step_trial *trial)
{
	bp_endpoint *publisher = OPEN(trial->own, OLD_TOPIC, BP_PUBLISHER);
	const struct bp_msg msg = make_msg(trial->own, 5);

	if (STEP(trial, bp_endpoint_send(publisher, &msg, sizeof(msg), 0)) == 0)
		return;
	test_equal(trial->result, -EPIPE);
	test_ok(bp_release(trial->own, msg.buf.handle));
}
REUSE_CASE(reuse_under_publish);

/* The job's last delivery ends, so it goes to a channel that the worker does not have open. */
static void reuse_under_dead_letter(struct step_trial *trial)
{
	bp_endpoint *worker = OPEN(trial->own, OLD_CHANNEL, BP_WORKER);
	const struct bp_msg msg = take(worker);

	test_equal(msg.deliveries, OLD_DELIVERIES_MAX);
	test_ok(STEP(trial, bp_job_return(worker, msg.job)));
}
REUSE_CASE(reuse_under_dead_letter);

static void close_endpoint(struct step_trial *trial, const char *name, uint32_t role)
{
	bp_endpoint *endpoint = OPEN(trial->own, name, role);

	STEP(trial, (bp_endpoint_close(endpoint), 0));
}

static void reuse_under_worker_close(struct step_trial *trial)
{
	close_endpoint(trial, OLD_CHANNEL, BP_WORKER);
}
REUSE_CASE(reuse_under_worker_close);

static void reuse_under_subscriber_close(struct step_trial *trial)
{
	close_endpoint(trial, OLD_TOPIC, BP_SUBSCRIBER);
}
REUSE_CASE(reuse_under_subscriber_close);

/* It gets the old channel or makes that anew, and never has a successor. */
static void reuse_under_channel_open(struct step_trial *trial)
{
	bp_channel *channel = NULL;

	test_ok(STEP(trial, bp_channel_open(trial->own, OLD_CHANNEL, OLD_CAPACITY, &channel)));

	const bp_handle handle = step_make(trial->own, 1);
	if (bp_send(channel, handle, 0) < 0)
		test_ok(bp_release(trial->own, handle));
}
REUSE_CASE(reuse_under_channel_open);

static void reuse_under_channel_close(struct step_trial *trial)
{
	bp_channel *channel = NULL;

	test_ok(bp_channel_open(trial->own, OLD_CHANNEL, OLD_CAPACITY, &channel));
	STEP(trial, (bp_channel_close(channel), 0));
}
REUSE_CASE(reuse_under_channel_close);

/*
 * A rolling restart. The old worker's endpoint lies in the second word of the channel's bitmap, and
 * the new one opens in the first before the old one closes, so the channel is never without one.
 */
#define ROLLING "rolling"
#define N_FILLERS 66

static bp_endpoint *fillers[N_FILLERS];

static void open_far_worker(struct step_trial *trial)
{
	for (size_t i = 0; i < N_FILLERS; i++)
		fillers[i] = OPEN(trial->rival, "fillers", BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	trial->objects[0] = OPEN(trial->rival, ROLLING, BP_WORKER, .flags = BP_OPEN_TEMPORARY);
}

static void send_unless_hung_up(struct step_trial *trial)
{
	bp_endpoint *sender = OPEN(trial->own, ROLLING, BP_SENDER, .flags = BP_OPEN_HANGUP);
	const struct bp_msg msg = make_msg(trial->own, 2);

	test_ok(STEP(trial, bp_endpoint_send(sender, &msg, sizeof(msg), 0)));
}

static void replace_worker(struct step_trial *trial)
{
	bp_endpoint_close(fillers[3]);
	fillers[3] = OPEN(trial->rival, ROLLING, BP_WORKER);
	bp_endpoint_close(trial->objects[0]);
}

static void close_fillers(struct step_trial *trial)
{
	for (size_t i = 0; i < N_FILLERS; i++)
		bp_endpoint_close(fillers[i]);
	test_eventually(count_destinations(trial->rival) == 0);
}
STEP_CASE(reuse_under_hang_up_check, .prepare = open_far_worker, .victim = send_unless_hung_up,
	  .race = replace_worker, .verify = close_fillers, .n_sampled = 50);
