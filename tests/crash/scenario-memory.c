#include "tests/crash/scenario-memory.h"

#include "shm/alloc/arena.h"
#include "shm/region/memory-table.h"

#define QUARTER_BYTES (FIXTURE_CHUNK_BYTES / 4)

/* Leaves one buffer in each of four chunks, and has the rest of them punched. */
static void make_holes(struct worker *worker)
{
	bp_handle passing[12];
	struct bp_buf buf;

	for (size_t i = 0; i < BP_ARRAY_SIZE(passing); i++) {
		if (i % 3 == 0)
			worker_alloc_all(worker, QUARTER_BYTES, 1);
		test_ok(bp_alloc(worker->pool, QUARTER_BYTES, &buf));
		passing[i] = buf.handle;
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(passing); i++)
		test_ok(bp_release(worker->pool, passing[i]));
	test_ok(bp_trim(worker->pool));
}

/* The second buffer takes the memory of the first, and the trim cuts off what it does not need. */
static void reuse_huge(struct worker *worker)
{
	worker_alloc_all(worker, 3 * FIXTURE_CHUNK_BYTES, 1);
	worker_release(worker);
	worker_alloc_all(worker, 2 * FIXTURE_CHUNK_BYTES + 1, 1);
	test_ok(bp_trim(worker->pool));
}

/* The huge buffer leaves a part of a chunk's worth of the budget, which the pages then use. */
void scenario_use_whole_budget(bp_pool *pool, size_t largest_bytes)
{
	const struct bp_stats stats = test_stats(pool);
	const size_t huge_bytes = stats.size_bytes / 2 + FIXTURE_CHUNK_BYTES / 2;
	bp_handle handles[512];
	struct bp_buf buf;
	size_t n = 0;

	test_ok(bp_alloc(pool, huge_bytes, &buf));
	handles[n++] = buf.handle;
	for (size_t size = largest_bytes; size >= FIXTURE_PAGE_BYTES; size /= 2)
		while (n < BP_ARRAY_SIZE(handles) && bp_alloc(pool, size, &buf) == 0)
			handles[n++] = buf.handle;
	while (n > 0)
		test_ok(bp_release(pool, handles[--n]));
}

void scenario_lock_out(const struct fixture *fixture)
{
	bp_pool *holder = fixture_connect(fixture), *pool = fixture_connect(fixture);
	struct bp_region *region = &holder->region;
	struct bp_locked locked[BP_ARENAS_MAX];
	struct bp_buf bufs[3];

	for (uint32_t arena = 0; arena < region->n_arenas; arena++)
		test_ok(bp_arena_lock(&locked[arena], region, arena, BP_WAIT_LONG));
	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++) {
		/* A daemon that dies over the request may have a slow successor. */
		test_ok(bp_alloc_wait(pool, FIXTURE_CHUNK_BYTES >> 4 * i, &bufs[i], -1));
		test_fill(bufs[i].data, bufs[i].size, i);
	}
	for (uint32_t arena = 0; arena < region->n_arenas; arena++)
		bp_arena_unlock(&locked[arena]);

	test_eventually(bp_trim(pool) == 0 && !atomic_load(&bp_memory_table(region)->falling_back));
	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++) {
		test_true(test_verify(bufs[i].data, bufs[i].size, i));
		test_ok(bp_release(pool, bufs[i].handle));
	}
	bp_close(pool);
	bp_close(holder);
}

void scenario_memory(struct worker *worker, bool alone)
{
	if (alone)
		scenario_use_whole_budget(worker->pool, FIXTURE_CHUNK_BYTES);
	make_holes(worker);
	worker_alloc_all(worker, QUARTER_BYTES, 8);
	reuse_huge(worker);
	worker_verify(worker);
	worker_release_all(worker);

	/* Chunks that have nothing left but holes go back whole. */
	test_ok(bp_trim(worker->pool));
}
