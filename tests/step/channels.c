/*
 * The calls on channels. Messages are told apart by their marks, and values[mark] counts how often
 * each has been received.
 */
#include <poll.h>
#include <unistd.h>

#include "tests/step/step.h"

#define NAME "channel"
#define CAPACITY 2

enum {
	FIRST = 1, /* the messages that the victim sends, or is about to receive */
	SECOND,
	RIVALS, /* and up: those that are sent while it is stopped */
	RIVALS_END = RIVALS + 2 * CAPACITY,
};

static bp_channel *open_channel(bp_pool *pool)
{
	bp_channel *channel = NULL;

	test_ok(bp_channel_open(pool, NAME, CAPACITY, &channel));
	return channel;
}

static void rival_opens(struct step_trial *trial)
{
	trial->channel = open_channel(trial->rival);
}

static void rival_removes(struct step_trial *trial)
{
	const int r = bp_channel_remove(trial->rival, NAME);

	test_true(r == 0 || r == -ENOENT);
}

static void count(struct step_trial *trial, bp_pool *pool, const struct bp_buf *buf)
{
	const uint64_t mark = step_consume(pool, buf->handle);

	test_true(mark >= FIRST && mark < RIVALS_END);
	trial->values[mark]++;
}

static void drain(struct step_trial *trial)
{
	struct bp_buf buf;

	while (bp_recv(trial->channel, &buf, 0) == 0)
		count(trial, trial->rival, &buf);
}

/* Takes the ring twice round, and leaves one message in it. */
static void rival_laps(struct step_trial *trial)
{
	for (uint64_t mark = RIVALS; mark < RIVALS_END; mark++) {
		drain(trial);
		test_ok(bp_send(trial->channel, step_make(trial->rival, mark), 0));
	}
}

static void finish(struct step_trial *trial)
{
	rival_removes(trial);
	bp_channel_close(trial->channel);
}

/* handles[mark] is set for each of the first two messages that has surely been sent. */
static void each_arrived_once(struct step_trial *trial)
{
	drain(trial);
	for (uint64_t mark = FIRST; mark < RIVALS; mark++)
		if (trial->killed)
			test_true(trial->values[mark] <= 1);
		else
			test_equal(trial->values[mark], trial->handles[mark] != 0);
	for (uint64_t mark = RIVALS; mark < RIVALS_END; mark++)
		test_equal(trial->values[mark], 1);
	finish(trial);
}

#define LAPPED .race = rival_laps, .verify = each_arrived_once

static void send_one(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);

	trial->handles[FIRST] = step_make(trial->own, FIRST);
	test_ok(STEP(trial, bp_send(channel, trial->handles[FIRST], 0)));
}
STEP_CASE(send, .prepare = rival_opens, .victim = send_one, LAPPED);

static void send_one_of_two_references(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);
	const bp_handle handle = trial->handles[FIRST] = step_make(trial->own, FIRST);

	test_ok(bp_retain(trial->own, handle, NULL));
	test_ok(STEP(trial, bp_send_range(channel, handle, 8, 16, 0)));
	test_equal(step_consume(trial->own, handle), FIRST);
}
STEP_CASE(send_range, .prepare = rival_opens, .victim = send_one_of_two_references, LAPPED);

static void send_batch(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);
	size_t n_sent = 0;

	trial->handles[FIRST] = step_make(trial->own, FIRST);
	trial->handles[SECOND] = step_make(trial->own, SECOND);
	test_ok(STEP(trial, bp_send_batch(channel, &trial->handles[FIRST], 2, &n_sent, 0)));
	if (n_sent == 1) {
		test_equal(step_consume(trial->own, trial->handles[SECOND]), SECOND);
		trial->handles[SECOND] = 0;
	}
}
STEP_CASE(send_batch, .prepare = rival_opens, .victim = send_batch, LAPPED);

static void send_to_a_doomed_channel(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);
	const bp_handle handle = step_make(trial->own, FIRST);

	if (STEP(trial, bp_send(channel, handle, 0)) == 0)
		return;
	test_equal(trial->result, -EPIPE);
	test_equal(step_consume(trial->own, handle), FIRST);
}
STEP_CASE(send_against_removal, .prepare = rival_opens, .victim = send_to_a_doomed_channel,
	  .race = rival_removes, .verify = finish);

static void rival_queues_two(struct step_trial *trial)
{
	rival_opens(trial);
	for (uint64_t mark = FIRST; mark <= SECOND; mark++) {
		trial->handles[mark] = step_make(trial->rival, mark);
		test_ok(bp_send(trial->channel, trial->handles[mark], 0));
	}
}

/* The message is a cell of a shared buffer, whose record the rival has left. */
static void rival_queues_a_range(struct step_trial *trial)
{
	const bp_handle handle = trial->handles[FIRST] = step_make(trial->rival, FIRST);

	rival_opens(trial);
	test_ok(bp_retain(trial->rival, handle, NULL));
	test_ok(bp_send_range(trial->channel, handle, 8, 16, 0));
	test_ok(bp_release(trial->rival, handle));
	trial->handles[0] = handle;
}

static void receive_one(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);
	struct bp_buf buf;

	if (STEP(trial, bp_recv(channel, &buf, 0)) == -EAGAIN)
		return;
	test_ok(trial->result);
	test_equal(buf.size, buf.handle == trial->handles[0] ? 16 : STEP_BUFFER_BYTES);
	count(trial, trial->own, &buf);
}
STEP_CASE(recv, .prepare = rival_queues_two, .victim = receive_one, LAPPED);
STEP_CASE(recv_a_range, .prepare = rival_queues_a_range, .victim = receive_one, LAPPED);

static void receive_batch(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);
	struct bp_buf bufs[2];
	size_t n = 0;

	if (STEP(trial, bp_recv_batch(channel, bufs, 2, &n, 0)) == -EAGAIN)
		return;
	test_ok(trial->result);
	for (size_t i = 0; i < n; i++)
		count(trial, trial->own, &bufs[i]);
}
STEP_CASE(recv_batch, .prepare = rival_queues_two, .victim = receive_batch, LAPPED);

static void receive_or_time_out(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);
	struct bp_buf buf;

	if (STEP(trial, bp_recv(channel, &buf, 1)) == 0)
		count(trial, trial->own, &buf);
	else
		test_equal(trial->result, -ETIMEDOUT);
}
STEP_CASE(recv_waiting, .prepare = rival_opens, .victim = receive_or_time_out, LAPPED);

static void create(struct step_trial *trial)
{
	bp_channel *channel = NULL;

	test_ok(STEP(trial, bp_channel_open(trial->own, NAME, CAPACITY, &channel)));
	trial->handles[FIRST] = step_make(trial->own, FIRST);
	test_ok(bp_send(channel, trial->handles[FIRST], 0));
}

static void channel_works(struct step_trial *trial)
{
	rival_opens(trial);
	rival_laps(trial);
	each_arrived_once(trial);
}
STEP_CASE(channel_open_new, .victim = create, .verify = channel_works);

static void open_existing(struct step_trial *trial)
{
	bp_channel *channel = NULL;

	test_ok(STEP(trial, bp_channel_open(trial->own, NAME, CAPACITY, &channel)));

	/* It has the removed channel or a new one, and never the one that took the old entry. */
	const bp_handle handle = step_make(trial->own, FIRST);
	if (bp_send(channel, handle, 0) < 0)
		step_consume(trial->own, handle);
}

static void rival_replaces(struct step_trial *trial)
{
	finish(trial);
	test_ok(bp_channel_open(trial->rival, "successor", CAPACITY, &trial->channel));
}

static void successor_is_empty(struct step_trial *trial)
{
	test_equal(bp_recv(trial->channel, &(struct bp_buf){ 0 }, 0), -EAGAIN);
	test_ok(bp_channel_remove(trial->rival, "successor"));
	finish(trial);
}
STEP_CASE(channel_open_against_removal, .prepare = rival_opens, .victim = open_existing,
	  .race = rival_replaces, .verify = successor_is_empty);

static void close_channel(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);

	STEP(trial, (bp_channel_close(channel), 0));
}
STEP_CASE(channel_close, .prepare = rival_queues_two, .victim = close_channel, LAPPED);

static void remove_channel(struct step_trial *trial)
{
	test_ok(STEP(trial, bp_channel_remove(trial->own, NAME)));
}

static void rival_receives_and_sends(struct step_trial *trial)
{
	const bp_handle handle = step_make(trial->rival, RIVALS);

	drain(trial);
	if (bp_send(trial->channel, handle, 0) < 0)
		test_equal(step_consume(trial->rival, handle), RIVALS);
}
STEP_CASE(channel_remove, .prepare = rival_queues_two, .victim = remove_channel,
	  .race = rival_receives_and_sends, .verify = finish);

static void poll_channel(struct step_trial *trial)
{
	bp_channel *channel = open_channel(trial->own);
	struct pollfd watch = { .events = POLLIN };

	test_ok(STEP(trial, bp_channel_fd(channel, BP_CHANNEL_MESSAGE, &watch.fd)));
	test_equal(TEMP_FAILURE_RETRY(poll(&watch, 1, -1)), 1);
}
STEP_CASE(channel_fd, .prepare = rival_opens, .victim = poll_channel, LAPPED);
