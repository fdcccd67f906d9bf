/*
 * The calls that watch a channel or a topic without taking from it, and its removal. Message 1 is
 * there at the start. The race takes it, and then goes round the ring with message 5.
 */
#include "tests/harness/numbers.h"
#include "tests/step/step.h"

#define NAME "observed"
#define N_PASSED 70

/* The test's endpoints, on `rival`. */
enum {
	IN,
	OUT
};

static void open_pair(struct step_trial *trial, uint32_t sending_role, uint32_t receiving_role)
{
	trial->objects[IN] =
		OPEN(trial->rival, NAME, sending_role, .flags = BP_OPEN_TEMPORARY, .capacity = 2);
	trial->objects[OUT] = OPEN(trial->rival, NAME, receiving_role);
	test_ok(put(trial->rival, trial->objects[IN], 1, 0));
}

static void open_channel(struct step_trial *trial)
{
	open_pair(trial, BP_SENDER, BP_WORKER);
}

static void open_topic(struct step_trial *trial)
{
	open_pair(trial, BP_PUBLISHER, BP_SUBSCRIBER);
}

/* An observer takes nothing and delays nobody. One message is left in the end. */
static void pass_others(struct step_trial *trial)
{
	for (unsigned i = 0; i < N_PASSED; i++) {
		test_ok(put(trial->rival, trial->objects[IN], 5, 0));
		test_equal(get(trial->rival, trial->objects[OUT]), i == 0 ? 1 : 5);
	}
}

static void close_pair(struct step_trial *trial)
{
	bp_endpoint_close(trial->objects[IN]);
	bp_endpoint_close(trial->objects[OUT]);
	test_eventually(count_destinations(trial->rival) == 0);
}

static void one_is_left(struct step_trial *trial)
{
	get(trial->rival, trial->objects[OUT]);
	test_equal(recv_error(trial->objects[OUT], 0), -EAGAIN);
	close_pair(trial);
}

#define OBSERVER_CASE(name, open) \
	STEP_CASE(name, .prepare = (open), .victim = (name), .race = pass_others, \
		  .verify = one_is_left, .n_sampled = 5)

/* A message must come with its own header, and not with that of a later one. */
static int check_message(void *context, const struct bp_msg *msg)
{
	const uint64_t number = msg_number(msg);

	(void)context;
	test_true(number == 1 || number == 5);
	return 0;
}

static void channel_peek(struct step_trial *trial)
{
	test_ok(STEP(trial, bp_channel_peek(trial->own, NAME, check_message, NULL)));
}
OBSERVER_CASE(channel_peek, open_channel);

static void topic_peek(struct step_trial *trial)
{
	test_ok(STEP(trial, bp_topic_peek(trial->own, NAME, check_message, NULL)));
}
OBSERVER_CASE(topic_peek, open_topic);

static int check_listing(void *n_listed, const struct bp_destination_info *info)
{
	test_true(info->capacity == 2 && info->depth <= 2 && info->n_sent <= N_PASSED + 1);
	++*(unsigned *)n_listed;
	return 0;
}

static void channel_list(struct step_trial *trial)
{
	unsigned n_listed = 0;

	test_ok(STEP(trial, bp_channel_list(trial->own, NULL, check_listing, &n_listed)));
	test_equal(n_listed, 1);
}
OBSERVER_CASE(channel_list, open_channel);

static void topic_list(struct step_trial *trial)
{
	unsigned n_listed = 0;

	test_ok(STEP(trial, bp_topic_list(trial->own, NULL, check_listing, &n_listed)));
	test_equal(n_listed, 1);
}
OBSERVER_CASE(topic_list, open_topic);

/* The channel is never empty, so no moment's count may be 0. */
static void endpoint_depth(struct step_trial *trial)
{
	bp_endpoint *sender = OPEN(trial->own, NAME, BP_SENDER);
	uint64_t depth = 0, n_jobs = 0;

	test_ok(STEP(trial, bp_endpoint_depth(sender, &depth, &n_jobs)));
	test_true(depth <= 2 && depth + n_jobs >= 1);
}
OBSERVER_CASE(endpoint_depth, open_channel);

enum poll_call {
	OPEN_SET,
	GET_FD,
	SET,
	WAIT,
	SET_ALLOC,
	CLOSE
};

#define CALL(which, call) test_ok(stopped == (which) ? STEP(trial, call) : (call))

static void use_poll(struct step_trial *trial, enum poll_call stopped)
{
	bp_endpoint *worker = OPEN(trial->own, NAME, BP_WORKER);
	struct bp_poll_event event = { 0 };
	bp_poll *poll = NULL;
	size_t n = 0;
	int fd = -1;

	CALL(OPEN_SET, bp_poll_open(trial->own, &poll));
	CALL(GET_FD, bp_poll_fd(poll, &fd));
	test_true(fd >= 0);
	CALL(SET, bp_poll_set(poll, worker, BP_POLL_RECV, 7));
	CALL(WAIT, bp_poll_wait(poll, &event, 1, &n, 0));
	test_true(n == 1 && event.cookie == 7 && event.events == BP_POLL_RECV);
	if (stopped == SET_ALLOC) {
		test_ok(bp_poll_set(poll, worker, 0, 0));
		test_ok(STEP(trial, bp_poll_set_alloc(poll, STEP_BUFFER_BYTES, 8)));
		test_ok(bp_poll_wait(poll, &event, 1, &n, PATIENCE_MS));
		test_true(n == 1 && event.cookie == 8 && event.events == BP_POLL_ALLOC);
	}
	CALL(CLOSE, (bp_poll_close(poll), 0));
}

#define POLL_CASE(name, stopped) \
	static void name(struct step_trial *trial) \
	{ \
		use_poll(trial, stopped); \
	} \
	OBSERVER_CASE(name, open_channel)

POLL_CASE(poll_open, OPEN_SET);
POLL_CASE(poll_fd, GET_FD);
POLL_CASE(poll_set, SET);
POLL_CASE(poll_wait, WAIT);
POLL_CASE(poll_set_alloc, SET_ALLOC);
POLL_CASE(poll_close, CLOSE);

static void remove_topic(struct step_trial *trial)
{
	test_ok(STEP(trial, bp_topic_remove(trial->own, NAME)));
}

static void publish_unless_removed(struct step_trial *trial)
{
	const int r = put(trial->rival, trial->objects[IN], 5, 0);

	test_true(r == -EPIPE || (r == 0 && !trial->returned));
}
STEP_CASE(topic_remove, .prepare = open_topic, .victim = remove_topic,
	  .race = publish_unless_removed, .verify = close_pair);
