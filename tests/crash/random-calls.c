/* The mixed workload: every kind of call, on buffers of every kind. */
#include "tests/crash/worker.h"

#define HAND_MAX 24U

static const char *const passing_names[] = { "one", "two", "three" };

static size_t below(struct worker *worker, size_t limit)
{
	return test_random(&worker->random) % limit;
}

static const char *any_name(struct worker *worker)
{
	return passing_names[below(worker, BP_ARRAY_SIZE(passing_names))];
}

static _Atomic bp_handle *any_notice(struct worker *worker)
{
	return &worker->ledger->board[below(worker, BP_ARRAY_SIZE(worker->ledger->board))];
}

/* Log-uniform up to a chunk, and now and then huge. */
static size_t any_size(struct worker *worker)
{
	if (!worker->no_huge && below(worker, 64) == 0)
		return FIXTURE_CHUNK_BYTES + 1 + below(worker, 2 * FIXTURE_CHUNK_BYTES);

	const size_t least = (size_t)WORKER_SIZE_MIN
			     << below(worker, bp_log2(FIXTURE_CHUNK_BYTES / WORKER_SIZE_MIN));
	return least + below(worker, least + 1);
}

static void take(struct worker *worker)
{
	const size_t dice = below(worker, 100);

	if (dice < 50) {
		if (worker_alloc(worker, any_size(worker)) && dice < 25)
			*any_notice(worker) = worker_top(worker);
	} else if (dice < 65) {
		worker_retain(worker, *any_notice(worker));
	} else if (dice < 70 && worker->n_cards > 0) {
		test_true(worker_retain(worker, worker_top(worker)));
	} else if (dice < 90) {
		worker_receive(worker, 1 + below(worker, 2), 0);
	} else if (dice < 95) {
		test_true(worker_get(worker, WORKER_LASTING_NAME));
	} else {
		worker_get(worker, any_name(worker));
	}
}

static void give(struct worker *worker)
{
	struct card *chosen = &worker->hand[below(worker, worker->n_cards)];
	const struct card top = worker->hand[worker->n_cards - 1];
	const size_t dice = below(worker, 100);

	worker->hand[worker->n_cards - 1] = *chosen;
	*chosen = top;
	if (dice < 58)
		worker_release(worker);
	else if (dice < 85)
		worker_send(worker, 1 + below(worker, 3));
	else if (dice < 89)
		worker_put(worker, WORKER_LASTING_NAME);
	else if (dice < 93)
		worker_put(worker, any_name(worker));
	else if (dice < 95)
		worker_remove(worker, any_name(worker));
	else if (dice < 98)
		worker_waste(worker);
	else
		worker_remove_waste(worker);
}

/* The lasting name always has a buffer, so the whole pool is never to be had. */
static void wait_in_vain(struct worker *worker)
{
	struct bp_buf buf;

	test_equal(bp_alloc_wait(worker->pool, test_stats(worker->pool).size_bytes, &buf, 1),
		   -ETIMEDOUT);
}

/* These buffers stay out of the ledger; each is filled by its handle, and released at once. */
static void use_batch(struct worker *worker)
{
	struct bp_buf bufs[8];
	bp_handle handles[8];
	const size_t n = 1 + below(worker, 8);
	const int r = bp_alloc_batch(worker->pool, 16U << below(worker, 8), bufs, n);

	if (r == -ENOMEM || r == -ENOTCONN)
		return;
	test_ok(r);
	for (size_t i = 0; i < n; i++)
		test_fill(bufs[i].data, bufs[i].size, handles[i] = bufs[i].handle);
	for (size_t i = 0; i < n; i++)
		test_true(test_verify(bufs[i].data, bufs[i].size, handles[i]));
	test_ok(bp_release_batch(worker->pool, handles, n));
}

void worker_call_randomly(struct worker *worker)
{
	if (below(worker, 32) == 0)
		use_batch(worker);
	if (!worker->no_huge && below(worker, 2048) == 0)
		wait_in_vain(worker);
	if (below(worker, HAND_MAX) >= worker->n_cards)
		take(worker);
	else
		give(worker);
}
