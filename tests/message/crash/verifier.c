#include "tests/message/crash/verifier.h"

#include <stdio.h>
#include <string.h>

#include "shm/audit/audit.h"
#include "shm/message/envelope.h"

void verifier_start(struct verifier *verifier, struct fixture *fixture)
{
	*verifier = (struct verifier){ .fixture = fixture };
	fixture_new_record(fixture, sizeof(struct journal));
	fixture_start(fixture);
	verifier->driver = verifier_new_driver(verifier, 1);
	for (enum driver_end end = 0; end < DRIVER_ENDS; end++)
		if (end != DRIVER_WORKER && end != DRIVER_LOSSY)
			driver_end(&verifier->driver, end);
}

void verifier_stop(struct verifier *verifier)
{
	bp_close(verifier->driver.pool);
}

struct driver verifier_new_driver(const struct verifier *verifier, uint64_t seed)
{
	return (struct driver){ .pool = fixture_connect(verifier->fixture),
				.journal = verifier->fixture->record,
				.random = seed };
}

bool verifier_read(struct verifier *verifier)
{
	struct journal_entry *entries = verifier->driver.journal->entries;
	bool any = false;

	for (uint32_t number; (number = driver_read(&verifier->driver, DRIVER_LOSSLESS));
	     any = true) {
		const uint32_t before = entries[number].predecessor;

		test_equal(entries[number].marks & JOURNAL_WITNESSED, 0);
		test_true(!before || entries[before].marks & JOURNAL_WITNESSED);
		entries[number].marks |= JOURNAL_WITNESSED;
	}
	return any;
}

static void take_all_jobs(struct driver *driver)
{
	while (driver_take(driver))
		driver_acknowledge(driver);
}

void verifier_work(struct verifier *verifier)
{
	struct driver *driver = &verifier->driver;

	take_all_jobs(driver);
	test_true(driver_send(driver, true, false) && driver_take(driver));
	driver_return(driver);
	test_true(driver_take(driver));
	driver_acknowledge(driver);

	verifier_read(verifier);
	test_true(driver_publish(driver, false) && verifier_read(verifier));

	while (driver_serve(driver))
		;
	driver_ask(driver);
	test_true(driver_serve(driver));
	driver_collect(driver);
	test_equal(driver->request, 0);
}

static void take_dead_letters(struct driver *driver)
{
	bp_endpoint *worker = OPEN(driver->pool, DEAD_JOBS, BP_WORKER);
	struct bp_msg job;

	while (bp_endpoint_recv(worker, &job, sizeof(job), 0) == 0) {
		driver_note_job(driver->journal, &job);
		test_true(job.deliveries > 5);
		driver->journal->entries[finish(driver->pool, worker, &job)].marks |= JOURNAL_DONE;
	}
	bp_endpoint_close(worker);
}

static void settle_journal(struct verifier *verifier)
{
	struct journal *journal = verifier->driver.journal;
	const uint32_t end = BP_MIN(journal->n_numbers + 2, JOURNAL_MAX);
	uint32_t n_lost = 0;

	for (uint32_t number = 0; number < end; number++) {
		const unsigned marks = journal->entries[number].marks;

		n_lost += marks & JOURNAL_JOB && !(marks & (JOURNAL_DONE | JOURNAL_ENDING));
		test_true(!(marks & JOURNAL_PUBLISHED) || marks & JOURNAL_WITNESSED);
		verifier->n_jobs += !!(marks & JOURNAL_JOB);
		verifier->n_published += !!(marks & JOURNAL_PUBLISHED);
	}
	if (n_lost > journal->n_plain_receives)
		test_fail("%u jobs were lost", n_lost - journal->n_plain_receives);
	memset(journal->entries, 0, end * sizeof(*journal->entries));
	journal->n_numbers = journal->n_plain_receives = 0;
	verifier->driver.last_published = verifier->driver.last_read[0] = 0;
}

/* Only the topic's history of one message is left. */
static void assert_nothing_left(bp_pool *pool)
{
	const struct bp_message_tables *tables = bp_message_tables(&pool->region);
	unsigned n_envelopes = 0, n_endpoints = 0;

	for (uint32_t i = 0; i < bp_envelopes_end(tables); i++)
		n_envelopes += !bp_envelope_is_free(&pool->region, &tables->envelopes[i]);
	for (uint32_t i = 0; i < bp_reserve_end(&pool->region); i++)
		n_envelopes += !bp_envelope_is_free(
			&pool->region, bp_envelope_at(&pool->region, BP_ENVELOPES_MAX + i));
	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++)
		n_endpoints += tables->endpoints[i].token != 0;
	test_equal(n_envelopes, 1);
	test_equal(n_endpoints, DRIVER_ENDS - 2);
	test_equal(test_stats(pool).live_buffers, 1);
	test_equal(count_destinations(pool), 4);
	test_equal(bp_audit(&pool->region, test_show_fault, NULL), 0);
	test_equal(pool->region.header->counters.n_damages, 0);
}

/* No free envelope may be hidden by its mark. The next trial starts without a map again. */
static void end_crowding(bp_pool *pool)
{
	struct bp_envelope_map *map = bp_envelope_map(&pool->region, BP_COMMON_ENVELOPES);

	if (!map)
		return;
	bp_bits_foreach(i, map->marks, BP_ENVELOPES_MAX)
		test_true(!bp_envelope_is_free(&pool->region, bp_envelope_at(&pool->region, i)));
	test_equal(bp_bits_next(map->full_words, BP_ENVELOPE_MAP_WORDS, 0), BP_ENVELOPE_MAP_WORDS);
	memset(map, 0, sizeof(*map));
	bp_message_tables(&pool->region)->has_envelope_map[BP_COMMON_ENVELOPES] = 0;
}

void verifier_conclude(struct verifier *verifier)
{
	struct driver *driver = &verifier->driver;

	fixture_await_clients(driver->pool, 1);
	test_ok(bp_pool_await_sweep(driver->pool));
	verifier_work(verifier);
	take_all_jobs(driver);
	driver_close(driver, DRIVER_WORKER);
	take_dead_letters(driver);
	settle_journal(verifier);
	assert_nothing_left(driver->pool);
	end_crowding(driver->pool);
}
