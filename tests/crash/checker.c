#include "tests/crash/checker.h"

#define KEPT_BYTES 777U

/* A subpage's slot, a run, and a huge buffer. */
static const size_t sizes[LEDGER_SHOWN] = { 100, 9000, FIXTURE_CHUNK_BYTES + 5000 };

static void alloc(struct worker *checker, size_t size)
{
	test_true(worker_alloc(checker, size));
}

/* Queues a further holder's reference, and leaves the first in the hand. */
static void send_shared(struct worker *checker)
{
	test_true(worker_retain(checker, worker_top(checker)));
	test_equal(worker_send(checker, 1), 1);
}

void checker_prepare(struct worker *checker)
{
	for (size_t i = 0; i < LEDGER_SHOWN; i++) {
		alloc(checker, sizes[i]);
		checker->ledger->shown[i] = worker_top(checker);
		alloc(checker, sizes[i]);
		test_equal(worker_send(checker, 1), 1);
	}
	alloc(checker, 300);
	send_shared(checker);
	alloc(checker, 400);
	send_shared(checker);
	worker_release(checker);

	alloc(checker, KEPT_BYTES);
	worker_put(checker, CHECKER_KEPT_NAME);
	alloc(checker, 5000);
	worker_put(checker, WORKER_LASTING_NAME);
}

static void drain(struct worker *checker)
{
	while (worker_receive(checker, 1, 0))
		worker_release(checker);
}

/* The channel has all its room, no more, and keeps the order. */
static void fill_and_drain(struct worker *checker)
{
	bp_handle sent[WORKER_CHANNEL_CAPACITY];

	for (size_t i = 0; i < WORKER_CHANNEL_CAPACITY; i++) {
		alloc(checker, 64);
		sent[i] = worker_top(checker);
		test_equal(worker_send(checker, 1), 1);
	}
	alloc(checker, 64);
	test_equal(worker_send(checker, 1), 0);
	worker_release(checker);

	for (size_t i = 0; i < WORKER_CHANNEL_CAPACITY; i++) {
		test_equal(worker_receive(checker, 1, 0), 1);
		test_equal(worker_top(checker), sent[i]);
		worker_release(checker);
	}
	test_equal(worker_receive(checker, 1, 0), 0);
}

void checker_work(struct worker *checker)
{
	drain(checker);
	fill_and_drain(checker);
	fill_and_drain(checker);

	for (size_t i = 0; i < LEDGER_SHOWN; i++) {
		alloc(checker, sizes[i]);
		send_shared(checker);
		worker_release(checker);
	}
	drain(checker);

	test_true(worker_get(checker, CHECKER_KEPT_NAME));
	test_equal(checker->hand[checker->n_cards - 1].size, KEPT_BYTES);
	worker_release(checker);
	test_true(worker_get(checker, WORKER_LASTING_NAME));
	worker_release(checker);
	worker_verify(checker);
}

static int take_name(void *checker, const char *name, bp_handle handle, size_t size)
{
	(void)size;
	test_true(worker_get(checker, name));
	test_equal(worker_top(checker), handle);
	test_ok(bp_name_remove(((struct worker *)checker)->pool, name));
	worker_release(checker);
	return 0;
}

unsigned checker_conclude(struct worker *checker, const struct fixture *fixture)
{
	fixture_await_clients(checker->pool, 1);
	test_check(fixture->daemon);
	test_equal(fixture_count_threads(checker->pool), 1);

	checker_work(checker);
	test_ok(bp_name_list(checker->pool, take_name, checker));
	worker_remove_waste(checker);
	worker_release_all(checker);
	fixture_assert_empty(checker->pool);
	return ledger_balance(checker->ledger);
}
