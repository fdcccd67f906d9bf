#include "tests/crash/witness.h"

#define KEPT_BYTES 777U

/* A subpage's slot, a run, and a huge buffer. */
static const size_t sizes[LEDGER_SHOWN] = { 100, 9000, STAGE_CHUNK_BYTES + 5000 };

static void alloc(struct actor *witness, size_t size)
{
	test_true(actor_alloc(witness, size));
}

/* Queues a further holder's reference, and leaves the first in the hand. */
static void send_shared(struct actor *witness)
{
	test_true(actor_retain(witness, actor_top(witness)));
	test_equal(actor_send(witness, 1), 1);
}

void witness_prepare(struct actor *witness)
{
	for (size_t i = 0; i < LEDGER_SHOWN; i++) {
		alloc(witness, sizes[i]);
		witness->ledger->shown[i] = actor_top(witness);
		alloc(witness, sizes[i]);
		test_equal(actor_send(witness, 1), 1);
	}
	alloc(witness, 300);
	send_shared(witness);
	alloc(witness, 400);
	send_shared(witness);
	actor_release(witness);

	alloc(witness, KEPT_BYTES);
	actor_put(witness, WITNESS_KEPT_NAME);
	alloc(witness, 5000);
	actor_put(witness, ACTOR_LASTING_NAME);
}

static void drain(struct actor *witness)
{
	while (actor_receive(witness, 1, 0))
		actor_release(witness);
}

/* The channel has all its room, no more, and keeps the order. */
static void fill_and_drain(struct actor *witness)
{
	bp_handle sent[ACTOR_CHANNEL_CAPACITY];

	for (size_t i = 0; i < ACTOR_CHANNEL_CAPACITY; i++) {
		alloc(witness, 64);
		sent[i] = actor_top(witness);
		test_equal(actor_send(witness, 1), 1);
	}
	alloc(witness, 64);
	test_equal(actor_send(witness, 1), 0);
	actor_release(witness);

	for (size_t i = 0; i < ACTOR_CHANNEL_CAPACITY; i++) {
		test_equal(actor_receive(witness, 1, 0), 1);
		test_equal(actor_top(witness), sent[i]);
		actor_release(witness);
	}
	test_equal(actor_receive(witness, 1, 0), 0);
}

void witness_work(struct actor *witness)
{
	drain(witness);
	fill_and_drain(witness);
	fill_and_drain(witness);

	for (size_t i = 0; i < LEDGER_SHOWN; i++) {
		alloc(witness, sizes[i]);
		send_shared(witness);
		actor_release(witness);
	}
	drain(witness);

	test_true(actor_get(witness, WITNESS_KEPT_NAME));
	test_equal(witness->hand[witness->n_cards - 1].size, KEPT_BYTES);
	actor_release(witness);
	test_true(actor_get(witness, ACTOR_LASTING_NAME));
	actor_release(witness);
	actor_verify(witness);
}

static int take_name(void *witness, const char *name, bp_handle handle, size_t size)
{
	(void)size;
	test_true(actor_get(witness, name));
	test_equal(actor_top(witness), handle);
	test_ok(bp_name_remove(((struct actor *)witness)->pool, name));
	actor_release(witness);
	return 0;
}

unsigned witness_conclude(struct actor *witness, const struct stage *stage)
{
	stage_await_clients(witness->pool, 1);
	test_check(stage->daemon);
	test_equal(stage_count_threads(witness->pool), 1);

	witness_work(witness);
	test_ok(bp_name_list(witness->pool, take_name, witness));
	actor_remove_waste(witness);
	actor_release_all(witness);
	stage_assert_empty(witness->pool);
	return ledger_balance(witness->ledger);
}
