#include "tests/message/crash/witness.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "shm/audit/audit.h"
#include "shm/message/envelope.h"

void witness_start(struct witness *witness, struct fixture *fixture)
{
	*witness = (struct witness){ .fixture = fixture, .journal_fd = memfd_create("journal", 0) };
	test_ok(ftruncate(witness->journal_fd, sizeof(struct journal)));
	witness->actor.journal = mmap(NULL, sizeof(struct journal), PROT_READ | PROT_WRITE,
				      MAP_SHARED, witness->journal_fd, 0);
	test_true(witness->actor.journal != MAP_FAILED);

	fixture_start(fixture);
	witness->actor = witness_recruit(witness, 1);
	for (enum actor_end end = 0; end < ACTOR_ENDS; end++)
		if (end != ACTOR_WORKER && end != ACTOR_LOSSY)
			actor_end(&witness->actor, end);
}

void witness_stop(struct witness *witness)
{
	bp_close(witness->actor.pool);
	munmap(witness->actor.journal, sizeof(struct journal));
	close(witness->journal_fd);
}

struct actor witness_recruit(const struct witness *witness, uint64_t seed)
{
	return (struct actor){ .pool = fixture_connect(witness->fixture),
			       .journal = witness->actor.journal,
			       .random = seed };
}

bool witness_read(struct witness *witness)
{
	struct journal_entry *entries = witness->actor.journal->entries;
	bool any = false;

	for (uint32_t number; (number = actor_read(&witness->actor, ACTOR_LOSSLESS)); any = true) {
		const uint32_t before = entries[number].predecessor;

		test_equal(entries[number].marks & JOURNAL_WITNESSED, 0);
		test_true(!before || entries[before].marks & JOURNAL_WITNESSED);
		entries[number].marks |= JOURNAL_WITNESSED;
	}
	return any;
}

static void take_all_jobs(struct actor *actor)
{
	while (actor_take(actor))
		actor_acknowledge(actor);
}

void witness_work(struct witness *witness)
{
	struct actor *actor = &witness->actor;

	take_all_jobs(actor);
	test_true(actor_send(actor, true, false) && actor_take(actor));
	actor_return(actor);
	test_true(actor_take(actor));
	actor_acknowledge(actor);

	witness_read(witness);
	test_true(actor_publish(actor, false) && witness_read(witness));

	while (actor_serve(actor))
		;
	actor_ask(actor);
	test_true(actor_serve(actor));
	actor_collect(actor);
	test_equal(actor->request, 0);
}

static void take_dead_letters(struct actor *actor)
{
	bp_endpoint *worker = OPEN(actor->pool, DEAD_JOBS, BP_WORKER);
	struct bp_msg job;

	while (bp_endpoint_recv(worker, &job, sizeof(job), 0) == 0) {
		actor_note_job(actor->journal, &job);
		test_true(job.deliveries > 5);
		actor->journal->entries[finish(actor->pool, worker, &job)].marks |= JOURNAL_DONE;
	}
	bp_endpoint_close(worker);
}

static void settle_journal(struct witness *witness)
{
	struct journal *journal = witness->actor.journal;
	const uint32_t end = BP_MIN(journal->n_numbers + 2, JOURNAL_MAX);
	uint32_t n_lost = 0;

	for (uint32_t number = 0; number < end; number++) {
		const unsigned marks = journal->entries[number].marks;

		n_lost += marks & JOURNAL_JOB && !(marks & (JOURNAL_DONE | JOURNAL_ENDING));
		test_true(!(marks & JOURNAL_PUBLISHED) || marks & JOURNAL_WITNESSED);
		witness->n_jobs += !!(marks & JOURNAL_JOB);
		witness->n_published += !!(marks & JOURNAL_PUBLISHED);
	}
	if (n_lost > journal->n_plain_receives)
		test_fail("%u jobs were lost", n_lost - journal->n_plain_receives);
	memset(journal->entries, 0, end * sizeof(*journal->entries));
	journal->n_numbers = journal->n_plain_receives = 0;
	journal->closing = false;
	witness->actor.last_published = witness->actor.last_read[0] = 0;
}

static void show_fault(void *context, const char *fault)
{
	(void)context;
	(void)fprintf(stderr, "audit: %s\n", fault);
}

/* Only the topic's history of one message is left. */
static void assert_nothing_left(bp_pool *pool)
{
	const struct bp_message_tables *tables = bp_message_tables(&pool->region);
	unsigned n_envelopes = 0, n_endpoints = 0;

	for (uint32_t i = 0; i < bp_envelopes_end(tables); i++)
		n_envelopes += bp_owner_state(tables->envelopes[i].owner) != BP_ENVELOPE_LOOSE ||
			       bp_envelope_is_noted(&pool->region, &tables->envelopes[i]);
	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++)
		n_endpoints += tables->endpoints[i].token != 0;
	test_equal(n_envelopes, 1);
	test_equal(n_endpoints, ACTOR_ENDS - 2);
	test_equal(test_stats(pool).live_buffers, 1);
	test_equal(count_destinations(pool), 4);
	test_equal(bp_audit(&pool->region, show_fault, NULL), 0);
	test_equal(pool->region.header->counters.n_damages, 0);
}

void witness_conclude(struct witness *witness, unsigned n_clients)
{
	struct actor *actor = &witness->actor;

	fixture_await_clients(actor->pool, n_clients);
	test_ok(bp_pool_settle(actor->pool));
	witness_work(witness);
	take_all_jobs(actor);
	actor_close(actor, ACTOR_WORKER);
	take_dead_letters(actor);
	settle_journal(witness);
	assert_nothing_left(actor->pool);
}
