/*
 * Durable subscriptions. The topic holds messages numbered from 1, and the test publishes as many
 * more as fit while the victim is stopped. Whoever opens the subscription next must miss none.
 */
#include "client/core/pool.h"
#include "shm/region/lock.h"
#include "tests/harness/numbers.h"
#include "tests/step/step.h"

#define TOPIC "durable"
#define SUBSCRIPTION "subscription"
#define CAPACITY 4
#define N_EARLY 2
#define DURABLE OPTIONS(BP_SUBSCRIBER, .durable = SUBSCRIPTION, .away_ms = UINT32_MAX)

enum {
	PUBLISHER,
	SUCCESSOR
};

/* Of `values`. */
enum {
	N_PUBLISHED,
	HAD_RETURNED
};

static int open_durable(bp_pool *pool, bp_endpoint **subscriber)
{
	return bp_endpoint_open(pool, TOPIC, DURABLE, sizeof(struct bp_endpoint_options),
				subscriber);
}

static void open_topic(struct step_trial *trial)
{
	trial->objects[PUBLISHER] = OPEN(trial->rival, TOPIC, BP_PUBLISHER,
					 .flags = BP_OPEN_TEMPORARY, .capacity = CAPACITY);
}

static void subscribe_and_leave(struct step_trial *trial)
{
	open_topic(trial);
	bp_endpoint_close(open_endpoint(trial->rival, TOPIC, DURABLE));
	put_all(trial->rival, trial->objects[PUBLISHER], 1, N_EARLY);
	trial->values[N_PUBLISHED] = N_EARLY;
}

static void publish(struct step_trial *trial)
{
	uint64_t *last = &trial->values[N_PUBLISHED];

	trial->values[HAD_RETURNED] = trial->returned;
	while (*last < 3 * CAPACITY &&
	       put(trial->rival, trial->objects[PUBLISHER], *last + 1, 0) == 0)
		++*last;
}

/* Opening takes the table lock, so it is tried only if the victim does not hold that. */
static void open_successor_and_publish(struct step_trial *trial)
{
	struct bp_region *region = &trial->rival->region;
	bp_endpoint *successor = NULL;

	if (bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_PROBE) >= 0) {
		bp_lock_release(&region->header->table_lock);

		const int r = open_durable(trial->rival, &successor);
		test_true(r == 0 || (r == -EADDRINUSE && !trial->returned));
	}
	trial->objects[SUCCESSOR] = successor;
	publish(trial);
}

/*
 * Reads the subscription to the topic's end, and removes it. Returns the number of the first
 * message, which is one past the last if there was none.
 */
static uint64_t read_rest(struct step_trial *trial)
{
	bp_endpoint *subscriber = trial->objects[SUCCESSOR]
					  ? trial->objects[SUCCESSOR]
					  : open_endpoint(trial->rival, TOPIC, DURABLE);
	const uint64_t end = trial->values[N_PUBLISHED] + 1, first = end - depth_of(subscriber);

	for (uint64_t number = first; number < end; number++) {
		const struct bp_msg msg = take(subscriber);

		test_true(msg.n_missed == 0 && msg.sequence == number);
		test_equal(finish(trial->rival, subscriber, &msg), number);
	}
	test_equal(recv_error(subscriber, 0), -EAGAIN);
	bp_endpoint_close(subscriber);
	test_ok(bp_subscription_remove(trial->rival, TOPIC, SUBSCRIPTION));
	test_equal(bp_subscription_remove(trial->rival, TOPIC, SUBSCRIPTION), -ENOENT);
	bp_endpoint_close(trial->objects[PUBLISHER]);
	test_eventually(count_destinations(trial->rival) == 0);
	return first;
}

static void open_subscription(struct step_trial *trial)
{
	bp_endpoint *subscriber = NULL;

	test_ok(STEP(trial, open_durable(trial->own, &subscriber)));
}

static void has_all_since_its_creation(struct step_trial *trial)
{
	test_true(read_rest(trial) == 1 || !trial->values[HAD_RETURNED]);
}
STEP_CASE(durable_create, .prepare = open_topic, .victim = open_subscription, .race = publish,
	  .verify = has_all_since_its_creation);

static void has_all(struct step_trial *trial)
{
	test_equal(read_rest(trial), 1);
}
STEP_CASE(durable_resume, .prepare = subscribe_and_leave, .victim = open_subscription,
	  .race = publish, .verify = has_all);

/* The call confirms message 1. The victim never closes, so message 2 must come again. */
static void receive_second(struct step_trial *trial)
{
	bp_endpoint *subscriber = open_endpoint(trial->own, TOPIC, DURABLE);
	struct bp_msg msg;

	test_equal(get(trial->own, subscriber), 1);
	test_ok(STEP(trial, bp_endpoint_recv(subscriber, &msg, sizeof(msg), 0)));
	test_equal(finish(trial->own, subscriber, &msg), 2);
}

static void first_is_confirmed_unless_killed(struct step_trial *trial)
{
	test_between(read_rest(trial), trial->returned ? 2 : 1, 2);
}
STEP_CASE(durable_receive, .prepare = subscribe_and_leave, .victim = receive_second,
	  .race = publish, .verify = first_is_confirmed_unless_killed);

static void close_after_first(struct step_trial *trial)
{
	bp_endpoint *subscriber = open_endpoint(trial->own, TOPIC, DURABLE);

	test_equal(get(trial->own, subscriber), 1);
	STEP(trial, (bp_endpoint_close(subscriber), 0));
}
STEP_CASE(durable_close, .prepare = subscribe_and_leave, .victim = close_after_first,
	  .race = open_successor_and_publish, .verify = first_is_confirmed_unless_killed);

static void remove_subscription(struct step_trial *trial)
{
	const int r = STEP(trial, bp_subscription_remove(trial->own, TOPIC, SUBSCRIPTION));

	test_true(r == 0 || (r == -EADDRINUSE && trial->objects[SUCCESSOR]));
}

/* The subscription is whole, or else it has gone, and the test's is a new one. */
static void is_whole_or_new(struct step_trial *trial)
{
	const uint64_t new_first =
		(trial->objects[SUCCESSOR] ? N_EARLY : trial->values[N_PUBLISHED]) + 1;
	const uint64_t first = read_rest(trial);

	if (trial->returned)
		test_equal(first, trial->result == 0 ? new_first : 1);
	else
		test_true(first == 1 || first == new_first);
}
STEP_CASE(durable_remove, .prepare = subscribe_and_leave, .victim = remove_subscription,
	  .race = open_successor_and_publish, .verify = is_whole_or_new);
