/* The part of the scenario that passes the kill points of the caches and of the index of names. */
#include "client/core/pool.h"
#include "shm/cache/hazard.h"
#include "shm/share/name-index.h"
#include "tests/crash/scenario.h"

#define N_BUFFERS 3
#define BUFFER_BYTES 176

static void alloc_batch(bp_pool *pool, bp_handle *handles)
{
	struct bp_buf bufs[N_BUFFERS];

	test_ok(bp_alloc_batch(pool, BUFFER_BYTES, bufs, N_BUFFERS));
	for (size_t i = 0; i < N_BUFFERS; i++)
		handles[i] = bufs[i].handle;
}

/* The consumer drops the last references, and a change of settings empties its cache. */
static void hand_back(bp_pool *producer, bp_pool *consumer)
{
	const struct bp_cache_options off = { .use = BP_CACHE_OFF };
	bp_handle handles[N_BUFFERS];

	alloc_batch(producer, handles);
	for (size_t i = 0; i < N_BUFFERS; i++)
		test_ok(bp_retain(consumer, handles[i], NULL));
	test_ok(bp_release_batch(producer, handles, N_BUFFERS));
	test_ok(bp_release_batch(consumer, handles, N_BUFFERS));
	test_ok(bp_set_cache_options(consumer, &off, sizeof(off)));

	alloc_batch(producer, handles);
	test_ok(bp_release_batch(producer, handles, N_BUFFERS));
}

/* While a taker is at work, a claim is a swap. */
static void claim_beside_a_taker(bp_pool *owner, bp_pool *taker)
{
	bp_handle handles[N_BUFFERS];
	struct bp_take take;

	bp_take_begin(&take, &taker->region);
	alloc_batch(owner, handles);
	bp_take_end(&take);
	test_ok(bp_release_batch(owner, handles, N_BUFFERS));
}

static void rebuild_index(struct worker *worker)
{
	bp_name_indexes_distrust(&worker->pool->region);
	test_true(worker_alloc(worker, BUFFER_BYTES));
	worker_put(worker, "indexed");
	worker_remove(worker, "indexed");
}

void scenario_caches(struct worker *worker, const struct fixture *fixture)
{
	bp_pool *other = fixture_connect(fixture);

	hand_back(worker->pool, other);
	claim_beside_a_taker(worker->pool, other);
	rebuild_index(worker);
	bp_close(other);
}
