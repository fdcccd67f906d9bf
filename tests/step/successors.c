#include "tests/step/successors.h"

#include "client/core/pool.h"

#define N_NEW 3 /* destinations, of which the last is a topic */
#define N_SENT 21
#define N_TAKEN 10

enum {
	OLD_SENDER,
	OLD_WORKER,
	OLD_PUBLISHER,
	OLD_SUBSCRIBER,
	N_OLD_ENDPOINTS
};

static const char *const new_names[N_NEW] = { "new channel", "new dead letters", "new topic" };

/* The client that has the old endpoints open, and then its successor. */
static bp_pool *tenant;
static bp_endpoint *old[N_OLD_ENDPOINTS];

static struct successor {
	bp_endpoint *in, *out; /* NULL if the victim was stopped with the table lock */
	struct bp_msg messages[N_SENT]; /* made ahead, since a stopped daemon gives no memory */
} successors[N_NEW];

void step_open_predecessors(struct step_trial *trial)
{
	tenant = test_connect(trial->daemon);
	old[OLD_SENDER] =
		OPEN(tenant, OLD_CHANNEL, BP_SENDER, .capacity = OLD_CAPACITY,
		     .dead_letter = OLD_DEAD_LETTERS, .max_deliveries = OLD_DELIVERIES_MAX);
	old[OLD_WORKER] = OPEN(tenant, OLD_CHANNEL, BP_WORKER);
	old[OLD_PUBLISHER] = OPEN(tenant, OLD_TOPIC, BP_PUBLISHER, .capacity = OLD_CAPACITY);
	old[OLD_SUBSCRIBER] = OPEN(tenant, OLD_TOPIC, BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);

	put_all(tenant, old[OLD_SENDER], 1, OLD_CAPACITY);
	take(old[OLD_WORKER]);
	test_ok(bp_job_return(old[OLD_WORKER], take(old[OLD_WORKER]).job));
	put_all(tenant, old[OLD_PUBLISHER], 1, OLD_CAPACITY);

	for (size_t i = 0; i < N_NEW; i++) {
		successors[i].in = successors[i].out = NULL;
		for (uint64_t j = 0; j < N_SENT; j++)
			successors[i].messages[j] = make_msg(trial->other, FIRST_NEW_NUMBER + j);
	}
}

void step_close_old_worker(void)
{
	bp_endpoint_close(old[OLD_WORKER]);
	old[OLD_WORKER] = NULL;
}

static void remove_predecessors(bp_pool *pool)
{
	const int results[] = { bp_channel_remove(pool, OLD_CHANNEL),
				bp_channel_remove(pool, OLD_DEAD_LETTERS),
				bp_topic_remove(pool, OLD_TOPIC) };

	for (size_t i = 0; i < BP_ARRAY_SIZE(results); i++)
		test_true(results[i] == 0 || results[i] == -ENOENT);
}

/* It leaves the ring's head and tail in mid-lap, and on a channel one job in hand. */
static void open_successor(struct step_trial *trial, size_t number)
{
	struct successor *successor = &successors[number];
	const bool topic = number == N_NEW - 1;

	successor->in = OPEN(trial->other, new_names[number], topic ? BP_PUBLISHER : BP_SENDER,
			     .flags = BP_OPEN_TEMPORARY, .capacity = NEW_CAPACITY);
	successor->out = OPEN(tenant, new_names[number], topic ? BP_SUBSCRIBER : BP_WORKER);
	for (size_t i = 0; i < N_SENT; i++)
		test_ok(bp_endpoint_send(successor->in, &successor->messages[i],
					 sizeof(struct bp_msg), 0));
	for (uint64_t i = 0; i + 1 < N_TAKEN; i++)
		test_equal(get(tenant, successor->out), FIRST_NEW_NUMBER + i);
	successor->messages[0] = take(successor->out);
}

void step_replace_with_successors(struct step_trial *trial)
{
	if (atomic_load(&trial->rival->region.header->table_lock.word))
		return;
	for (size_t i = 0; i < N_OLD_ENDPOINTS; i++)
		bp_endpoint_close(old[i]);
	remove_predecessors(trial->rival);
	if (!trial->daemon_is_victim) {
		bp_close(tenant);
		tenant = test_connect(trial->daemon);
	}
	for (size_t i = 0; i < N_NEW; i++)
		open_successor(trial, i);
}

static void check_successor(struct step_trial *trial, const struct successor *successor)
{
	const uint64_t last = FIRST_NEW_NUMBER + N_SENT + NEW_CAPACITY;

	test_equal(finish(tenant, successor->out, &successor->messages[0]),
		   FIRST_NEW_NUMBER + N_TAKEN - 1);
	test_equal(depth_of(successor->out), N_SENT - N_TAKEN);

	/* The ring goes round once more. */
	for (uint64_t number = FIRST_NEW_NUMBER + N_TAKEN; number <= last; number++) {
		if (number >= FIRST_NEW_NUMBER + N_SENT)
			test_ok(put(trial->other, successor->in, number, 0));
		test_equal(get(tenant, successor->out), number);
	}
	test_equal(recv_error(successor->out, 0), -EAGAIN);
	bp_endpoint_close(successor->in);
}

void step_check_successors(struct step_trial *trial)
{
	for (const struct successor *each = successors; each < successors + N_NEW; each++) {
		if (each->in)
			check_successor(trial, each);
		for (size_t i = 0; !each->in && i < N_SENT; i++)
			test_ok(bp_release(trial->other, each->messages[i].buf.handle));
	}
	bp_close(tenant);
	remove_predecessors(trial->rival);
	test_eventually(count_destinations(trial->rival) == 0);
}
