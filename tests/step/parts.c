/*
 * Messages with parts. While the victim is stopped, other messages take the entries of the table of
 * parts that are free, and must still have their own parts afterwards.
 */
#include "shm/share/parts.h"
#include "client/core/pool.h"
#include "tests/step/timers.h"

#define NAME "parts"
#define OTHER_NAME "other parts"
#define N_PARTS 2
/* With this many, the successors fill the table's first 64 entries. */
#define N_SUCCESSORS 48
#define FIRST_SUCCESSOR 100

enum {
	SENDER,
	WORKER,
	OTHER_SENDER,
	OTHER_RECEIVER
};

/* Of `values`. */
enum {
	N_RECEIVED
};

/* The parts' marks follow from the message's number. */
static uint64_t mark_of(uint64_t number, unsigned part)
{
	return 10 * number + part;
}

static struct bp_msg make_with_parts(bp_pool *pool, uint64_t number, struct bp_buf parts[N_PARTS])
{
	struct bp_msg msg = make_msg(pool, number);

	for (unsigned i = 0; i < N_PARTS; i++)
		parts[i] = (struct bp_buf){ .handle = step_make(pool, mark_of(number, i)) };
	msg.parts = parts;
	msg.n_parts = N_PARTS;
	return msg;
}

static void put_with_parts(bp_pool *pool, bp_endpoint *sender, uint64_t number)
{
	struct bp_buf parts[N_PARTS];
	const struct bp_msg msg = make_with_parts(pool, number, parts);

	test_ok(bp_endpoint_send(sender, &msg, sizeof(msg), 0));
}

static void consume_parts(bp_pool *pool, uint64_t number, const struct bp_buf parts[N_PARTS])
{
	for (unsigned i = 0; i < N_PARTS; i++)
		test_equal(step_consume(pool, parts[i].handle), mark_of(number, i));
}

/* Checks and finishes every message that waits, and returns how many there were. */
static unsigned drain(bp_pool *pool, bp_endpoint *receiver)
{
	struct bp_buf parts[N_PARTS];
	struct bp_msg msg;
	unsigned n = 0;

	for (; bp_endpoint_recv(receiver, &msg, sizeof(msg), 0) == 0; n++) {
		test_equal(msg.n_parts, N_PARTS);
		test_ok(bp_msg_parts(pool, &msg, parts));
		consume_parts(pool, finish(pool, receiver, &msg), parts);
	}
	return n;
}

static void open_channels(struct step_trial *trial)
{
	trial->objects[SENDER] =
		OPEN(trial->rival, NAME, BP_SENDER, .flags = BP_OPEN_TEMPORARY, .capacity = 1);
	trial->objects[WORKER] = OPEN(trial->rival, NAME, BP_WORKER);
	trial->objects[OTHER_SENDER] = OPEN(trial->rival, OTHER_NAME, BP_SENDER,
					    .flags = BP_OPEN_TEMPORARY, .capacity = N_SUCCESSORS);
	trial->objects[OTHER_RECEIVER] = OPEN(trial->rival, OTHER_NAME, BP_RECEIVER);
}

static void queue_message(struct step_trial *trial)
{
	open_channels(trial);
	put_with_parts(trial->rival, trial->objects[SENDER], 1);
}

static void reuse_entries(struct step_trial *trial)
{
	bp_parts_collect(&trial->rival->region);
	for (unsigned i = 0; i < N_SUCCESSORS; i++)
		put_with_parts(trial->rival, trial->objects[OTHER_SENDER], FIRST_SUCCESSOR + i);
}

static void receive_and_reuse(struct step_trial *trial)
{
	trial->values[N_RECEIVED] += drain(trial->rival, trial->objects[WORKER]);
	reuse_entries(trial);
}

/* Returns how many messages the test has received on the victim's channel. */
static uint64_t finish_all(struct step_trial *trial)
{
	const struct bp_part_entry *entry;

	trial->values[N_RECEIVED] += drain(trial->rival, trial->objects[WORKER]);
	test_equal(drain(trial->rival, trial->objects[OTHER_RECEIVER]), N_SUCCESSORS);
	for (size_t i = 0; i < BP_ARRAY_SIZE(trial->objects); i++)
		bp_endpoint_close(trial->objects[i]);
	for (uint32_t i = 0; (entry = bp_part_at(&trial->rival->region, i)); i++)
		test_eventually(atomic_load(&entry->carrier) == 0);
	return trial->values[N_RECEIVED];
}

static void came_once(struct step_trial *trial)
{
	test_equal(finish_all(trial), 1);
}

static void came_unless_killed(struct step_trial *trial)
{
	test_between(finish_all(trial), trial->returned, 1);
}

static void send_parts(struct step_trial *trial)
{
	bp_endpoint *sender = OPEN(trial->own, NAME, BP_SENDER);
	struct bp_buf parts[N_PARTS];
	const struct bp_msg msg = make_with_parts(trial->own, 1, parts);

	test_ok(STEP(trial, bp_endpoint_send(sender, &msg, sizeof(msg), 0)));
}
STEP_CASE(parts_send, .prepare = open_channels, .victim = send_parts, .race = receive_and_reuse,
	  .verify = came_unless_killed);

/* The channel is full, so the sender must get its parts back. */
static void send_in_vain(struct step_trial *trial)
{
	bp_endpoint *sender = OPEN(trial->own, NAME, BP_SENDER);
	struct bp_buf parts[N_PARTS];
	const struct bp_msg msg = make_with_parts(trial->own, 2, parts);

	test_equal(STEP(trial, bp_endpoint_send(sender, &msg, sizeof(msg), 0)), -EAGAIN);
	test_ok(bp_release(trial->own, msg.buf.handle));
	consume_parts(trial->own, 2, parts);
}
STEP_CASE(parts_send_refused, .prepare = queue_message, .victim = send_in_vain,
	  .race = reuse_entries, .verify = came_once);

/* The job goes to another worker and is finished, but its parts must last for the late one. */
static void read_parts(struct step_trial *trial)
{
	bp_endpoint *worker = OPEN(trial->own, NAME, BP_WORKER, .deadline_ms = HOUR_MS);
	const struct bp_msg msg = take(worker);
	struct bp_buf parts[N_PARTS];

	test_ok(STEP(trial, bp_msg_parts(trial->own, &msg, parts)));
	test_equal(bp_job_ack(worker, msg.job), -ETIME);
	step_run_timers(trial->own);
	consume_parts(trial->own, 1, parts);
}

static void take_over_and_reuse(struct step_trial *trial)
{
	step_pass_time(trial->rival, BP_DEADLINE_TIMERS, NULL);
	receive_and_reuse(trial);
}
STEP_CASE(parts_read, .prepare = queue_message, .victim = read_parts, .race = take_over_and_reuse,
	  .verify = came_once);

static void release_carrier(struct step_trial *trial)
{
	const struct bp_msg msg = take(OPEN(trial->own, NAME, BP_RECEIVER));

	test_ok(STEP(trial, bp_release(trial->own, msg.buf.handle)));
}

static void never_came(struct step_trial *trial)
{
	test_equal(finish_all(trial), 0);
}
STEP_CASE(parts_release, .prepare = queue_message, .victim = release_carrier, .race = reuse_entries,
	  .verify = never_came);
