/* The audit names damage to each of messaging's tables, and the daemon survives any. */
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "client/endpoint/endpoint.h"
#include "shm/audit/auditor.h"
#include "shm/message/envelope.h"
#include "shm/message/topic.h"
#include "tests/message/crash/verifier.h"

/* One pass is enough, since nobody else is running. */
static void assert_fault(bp_pool *pool, const char *words)
{
	static struct bp_auditor auditor;
	bool found = false;

	auditor = (struct bp_auditor){ .region = &pool->region };
	bp_audit_entries(&auditor);
	bp_audit_messages(&auditor);
	for (unsigned i = 0; words && i < auditor.n_faults; i++)
		found |= strstr(auditor.faults[i], words) != NULL;
	if (words ? !found : auditor.n_faults > 0)
		test_fail("the audit should say '%s', and says '%s'", words ? words : "",
			  auditor.faults[0]);
}

#define ASSERT_NOTICED(pool, field, value, words) \
	do { \
		const __typeof__((field) + 0) before_ = (field); \
		(field) = (value); \
		assert_fault(pool, words); \
		(field) = before_; \
		assert_fault(pool, NULL); \
	} while (0)

/* Leaves a job in hand, a returned one, two unread messages on the topic, and a reply. */
static void use_everything(struct driver *driver)
{
	for (unsigned i = 0; i < 2; i++)
		test_true(driver_send(driver, true, false) && driver_take(driver) &&
			  driver_publish(driver, false));
	driver_return(driver);
	driver_ask(driver);
	driver_serve(driver);
}

KILL_TEST(test_the_audit_names_each_kind_of_damage)
{
	struct verifier verifier;

	verifier_start(&verifier, fixture);
	use_everything(&verifier.driver);

	bp_pool *pool = verifier.driver.pool;
	struct bp_member *worker = &verifier.driver.ends[DRIVER_WORKER]->member;
	struct bp_member *subscriber = &verifier.driver.ends[DRIVER_LOSSLESS]->member;
	struct bp_channel_entry *topic = subscriber->destination.entry;
	struct bp_envelope *second = bp_topic_envelope(&subscriber->topic, topic->head + 1);

	ASSERT_NOTICED(pool, worker->entry->token, 0, "is a job of no endpoint");
	ASSERT_NOTICED(pool, worker->entry->token, worker->entry->token + 1, "its client is gone");
	ASSERT_NOTICED(pool, worker->entry->role, BP_ROLE_SUBSCRIBER, "its role does not fit");
	ASSERT_NOTICED(pool, worker->entry->destination, 1000, "is not open there");
	ASSERT_NOTICED(pool, worker->destination.state->incarnation, 33, "returned to no channel");
	/* Either of the two is enough to find the job. */
	worker->destination.entry->pending_return = 0;
	ASSERT_NOTICED(pool, worker->destination.entry->returned, 0, "cannot be found");
	ASSERT_NOTICED(pool, subscriber->entry->cursor, 1000, "has read past the tail");
	ASSERT_NOTICED(pool, topic->head, topic->head + 1, "has lost a message");
	ASSERT_NOTICED(pool, topic->capacity, 0, "capacity is out of range");
	ASSERT_NOTICED(pool, second->owner, 0, "has lost its envelope");
	ASSERT_NOTICED(pool, second->owner, 0, "its ring disagrees");
	ASSERT_NOTICED(pool, second->word_id, 1, "it has lost its buffer");
	ASSERT_NOTICED(pool, second->header_size, 65, "header's size is out of range");
	ASSERT_NOTICED(pool, second->reply, 1, "is no request");
	verifier_stop(&verifier);
}

static void scribble(void *start, size_t bytes, uint64_t *random)
{
	uint32_t *word = (uint32_t *)start + test_random(random) % (bytes / sizeof(*word));
	const uint64_t value = test_random(random);

	*word = value % 2 ? (uint32_t)(value >> 32) : (uint32_t)(value >> 32) % 8;
}

/* It damages what its own sweep will have to go through, and dies. */
static int scribble_and_die(void *argument)
{
	const struct verifier *verifier = argument;
	struct driver driver = verifier_new_driver(verifier, verifier->driver.random);
	struct bp_message_tables *tables = bp_message_tables(&driver.pool->region);

	use_everything(&driver);

	const struct bp_destination *topic = &driver.ends[DRIVER_PUBLISHER]->member.destination;
	const struct bp_destination *jobs = &driver.ends[DRIVER_WORKER]->member.destination;
	for (unsigned i = 0; i < 6; i++) {
		const struct bp_destination *either = i % 2 ? topic : jobs;

		scribble(tables->endpoints, 12 * sizeof(*tables->endpoints), &driver.random);
		scribble(tables->envelopes, 64 * sizeof(*tables->envelopes), &driver.random);
		scribble(bp_as_topic(topic).ring, NEWS_CAPACITY * sizeof(uint64_t), &driver.random);
		scribble(either->state, offsetof(struct bp_destination_entry, members) + 8,
			 &driver.random);
	}
	scribble(test_random(&driver.random) % 2 ? &topic->entry->head : &topic->entry->tail,
		 sizeof(uint64_t), &driver.random);
	scribble(&topic->entry->state, 2 * sizeof(uint32_t), &driver.random);
	return raise(SIGKILL);
}

KILL_TEST(test_the_daemon_sweeps_through_any_damage)
{
	uint64_t random = test_seed();

	for (unsigned round = 0; round < test_number("BUFPOOL_TEST_PASSES", TEST_USUALLY(30, 5));
	     round++) {
		static struct bp_auditor auditor;
		struct verifier verifier;

		verifier_start(&verifier, fixture);
		verifier.driver.random = test_random(&random);
		test_true(fixture_reap(test_fork(scribble_and_die, &verifier)));
		fixture_await_clients(verifier.driver.pool, 1);
		auditor = (struct bp_auditor){ .region = &verifier.driver.pool->region };
		bp_audit_messages(&auditor);
		verifier_stop(&verifier);
		fixture_kill(fixture);
		fixture->daemon->pid = 0;
		bp_closep(&fixture->region_fd);
	}
}
