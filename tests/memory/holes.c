/* Free pages inside chunks that are in use go back to the kernel, and serve any request. */
#include <signal.h>
#include <string.h>

#include "tests/harness/files.h"
#include "tests/memory/common.h"

/* Room for the tables of SMALL_POOL, and its spare. */
#define OVERHEAD_BYTES (3 * BP_MIB)

BARE_TEST(test_survivors_keep_little_resident_after_a_trim)
{
	fixture_start(f, "--size", "128M", "--decay", "1h");

	struct hoard survivors = burst(f->pool, 100);
	const uint64_t live_bytes = test_stats(f->pool).live_bytes;

	test_true(resident_bytes(f->pool) >= 128 * BP_MIB);
	test_ok(bp_trim(f->pool));
	test_between(committed_bytes(f->pool), live_bytes, live_bytes + 16 * BP_MIB);
	test_between(resident_bytes(f->pool), live_bytes, live_bytes + 24 * BP_MIB);
	test_equal(test_stats(f->pool).live_buffers, survivors.n);
	assert_survivors_whole(&survivors);
	hoard_release(&survivors);
}

BARE_TEST(test_a_large_spare_does_not_stay_beside_holes)
{
	fixture_start(f, "--size", "128M", "--max-order", "13", "--decay", "1h");
	alloc_filled(f->pool, 64, 0);
	test_ok(bp_release(f->pool, alloc_filled(f->pool, 64 * BP_MIB, 0).handle));
	test_ok(bp_trim(f->pool));
	test_between(resident_bytes(f->pool), 1, OVERHEAD_BYTES);
}

BARE_TEST(test_free_pages_go_back_after_the_decay_time)
{
	fixture_start(f, SMALL_POOL, "--decay", "20ms");

	struct hoard survivors = burst(f->pool, 50);

	test_eventually(resident_bytes(f->pool) <= survivors.n * SURVIVOR_BYTES + OVERHEAD_BYTES);
	assert_survivors_whole(&survivors);

	/* Chunks with nothing left but holes go back whole, and the daemon falls asleep. */
	hoard_release(&survivors);
	test_eventually(committed_bytes(f->pool) <= CHUNK_BYTES &&
			!bp_memory_table(&f->pool->region)->crowded &&
			atomic_load(&f->pool->region.header->asleep));
	assert_whole_budget(f->pool, POOL_BYTES);
}

BARE_TEST(test_free_pages_stay_until_the_decay_time)
{
	fixture_start(f, SMALL_POOL, "--decay", "1h");

	struct hoard survivors = burst(f->pool, 50);

	/* Each reload runs a round of decay at once. */
	for (unsigned i = 0; i < 3; i++) {
		const uint32_t cache_epoch = atomic_load(&f->pool->region.header->cache_epoch);

		test_ok(kill(f->daemon->pid, SIGHUP));
		test_eventually(atomic_load(&f->pool->region.header->cache_epoch) != cache_epoch);
		test_eventually(i == 0 || test_stats(f->pool).cached_bytes == 0);
	}
	test_ok(bp_pool_await_sweep(f->pool));
	test_equal(committed_bytes(f->pool), POOL_BYTES);
	hoard_release(&survivors);
}

/* With no trim and no decay: the request itself has the pages returned. */
BARE_TEST(test_a_nearly_free_pool_serves_every_size_at_once)
{
	fixture_start(f, SMALL_POOL, "--arenas", "4", "--decay", "1h");

	struct hoard survivors = burst(f->pool, 50);
	const size_t free_bytes = POOL_BYTES - survivors.n * SURVIVOR_BYTES;
	const size_t sizes[] = { CHUNK_BYTES,	      free_bytes,      SURVIVOR_BYTES,
				 3 * CHUNK_BYTES / 2, CHUNK_BYTES / 2, 1024 };

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		/* A huge buffer takes whole places, of which 16 are left. */
		test_equal(count_grants(f->pool, sizes[i]),
			   sizes[i] == 3 * CHUNK_BYTES / 2 ? 8 : free_bytes / sizes[i]);
		test_between(committed_bytes(f->pool), 0, POOL_BYTES);
	}
	assert_survivors_whole(&survivors);
	hoard_release(&survivors);
}

BARE_TEST(test_arenas_that_hold_little_leave_the_budget_to_others)
{
	enum {
		N_ARENAS = 64
	};
	bp_pool *pools[N_ARENAS];
	bp_handle handles[N_ARENAS];

	fixture_start(f, SMALL_POOL, "--arenas", "64", "--decay", "1h");

	/* The trims make room for a new chunk each time, which must not use up the places. */
	for (size_t i = 0; i < N_ARENAS; i++) {
		pools[i] = test_connect(f->daemon);
		handles[i] = alloc_filled(pools[i], 64, i).handle;
		test_ok(bp_trim(f->pool));
	}
	test_ok(bp_release(f->pool, alloc_filled(f->pool, POOL_BYTES - CHUNK_BYTES, 0).handle));
	for (size_t i = 0; i < N_ARENAS; i++) {
		assert_whole(pools[i], handles[i], i);
		bp_close(pools[i]);
	}
}

BARE_TEST(test_less_than_a_chunk_of_the_budget_is_not_lost)
{
	fixture_start(f, "--size", "3600K", "--max-order", "7", "--decay", "1h");
	test_equal(count_grants(f->pool, PAGE_BYTES), 3600 * BP_KIB / PAGE_BYTES);
	alloc_filled(f->pool, 3 * BP_MIB + 1, 0);
	test_equal(count_grants(f->pool, 1024), 3600 - 3072 - 8);
}

BARE_TEST(test_bursts_reuse_their_holes)
{
	struct hoard survivors[6];

	fixture_start(f, SMALL_POOL, "--arenas", "1", "--decay", "1h");
	for (size_t i = 0; i < BP_ARRAY_SIZE(survivors); i++) {
		survivors[i] =
			hoard_gather(f->pool, SURVIVOR_BYTES, POOL_BYTES / 2 / SURVIVOR_BYTES);
		test_ok(survivors[i].error);
		thin_out(&survivors[i], 60);
		test_ok(bp_trim(f->pool));
	}

	/* Had each burst taken new chunks, survivors would now be in every place. */
	alloc_filled(f->pool, POOL_BYTES - 2 * CHUNK_BYTES, 0);
	for (size_t i = 0; i < BP_ARRAY_SIZE(survivors); i++) {
		assert_survivors_whole(&survivors[i]);
		hoard_release(&survivors[i]);
	}
}

BARE_TEST(test_no_handle_names_a_hole)
{
	struct bp_buf buf;

	fixture_start(f, SMALL_POOL, "--decay", "1h");

	struct hoard all = hoard_gather(f->pool, SURVIVOR_BYTES, 256);

	for (size_t i = 0; i < all.n; i++)
		if (i % 50)
			test_ok(bp_release(f->pool, all.handles[i]));
	test_ok(bp_trim(f->pool));
	test_true(committed_bytes(f->pool) < 2 * CHUNK_BYTES);
	for (size_t i = 0; i < all.n; i++)
		for (uint64_t ahead = 0; i % 50 && ahead < 4; ahead++)
			test_equal(bp_retain(f->pool, all.handles[i] + ahead * BP_TAG_ONE, &buf),
				   -ESTALE);
	free(all.handles);
}

BARE_TEST(test_holes_outlive_the_daemon)
{
	/* On a disk a hole is at least 2 MiB, so the chunks are larger than that. */
	const char *file = PATH_IN(f->daemon, "region");
	fixture_start(f, "--size", "32M", "--max-order", "10", "--decay", "1h", "--backing-file",
		      file);

	struct hoard survivors = burst(f->pool, 512);

	test_ok(bp_trim(f->pool));

	const uint64_t bytes = committed_bytes(f->pool);

	test_between(bytes, 1, 16 * BP_MIB);
	for (size_t i = 0; i < survivors.n; i++) {
		test_ok(bp_retain(f->pool, survivors.handles[i], &(struct bp_buf){ 0 }));
		test_ok(bp_name_put(f->pool, (char[]){ (char)('a' + i), 0 }, survivors.handles[i],
				    0));
	}
	bp_close(f->pool);
	test_daemon_stop(f->daemon, SIGKILL);
	test_daemon_restart(f->daemon);
	survivors.pool = f->pool = test_connect(f->daemon);

	/* The new daemon has added a spare at most, and has left the holes empty. */
	test_between(committed_bytes(f->pool), survivors.n * SURVIVOR_BYTES, bytes + 8 * BP_MIB);
	test_between(resident_bytes(f->pool), 1, committed_bytes(f->pool) + 4 * BP_MIB);
	test_equal(count_grants(f->pool, SURVIVOR_BYTES),
		   32 * BP_MIB / SURVIVOR_BYTES - survivors.n);
	for (size_t i = 0; i < survivors.n; i++)
		test_ok(bp_retain(f->pool, survivors.handles[i], &(struct bp_buf){ 0 }));
	assert_survivors_whole(&survivors);
	hoard_release(&survivors);
}

BARE_TEST(test_prefaulting_leaves_holes_empty)
{
	fixture_start(f, SMALL_POOL, "--arenas", "1", "--decay", "1h", "--prefault");

	struct hoard survivors = burst(f->pool, 2);
	bp_pool *other = test_connect(f->daemon);

	/* The only free memory is then in a chunk that is half holes. */
	test_ok(bp_trim(f->pool));
	test_ok(bp_release(f->pool, survivors.handles[--survivors.n]));
	test_ok(bp_trim(f->pool));

	const uint64_t overhead_bytes = resident_bytes(f->pool) - committed_bytes(f->pool);

	alloc_filled(other, SURVIVOR_BYTES, 0);
	test_between(resident_bytes(f->pool) - committed_bytes(f->pool), 0,
		     overhead_bytes + CHUNK_BYTES / 4);
	bp_close(other);
	hoard_release(&survivors);
}

BARE_TEST(test_check_finds_a_wrong_map_of_holes)
{
	char output[4096];

	fixture_start(f, SMALL_POOL, "--decay", "1h");

	struct hoard survivors = burst(f->pool, 50);
	_Atomic uint64_t *map = bp_chunk_hole_map(&f->pool->region, 0);

	test_ok(bp_trim(f->pool));
	*map ^= 1;
	test_true(test_tool(f->daemon, output, sizeof(output), "check", NULL) != 0);
	test_true(strstr(output, "the map of holes and the records differ"));
	*map ^= 1;
	hoard_release(&survivors);
}

enum {
	N_CHURNERS = 4,
	N_HELD = 24,
	CHURN_STEPS = 1500,
	CHURN_BYTES_MAX = 128 * 1024
};

/* Together they hold at most three quarters of the budget, and so are never refused. */
static int churn(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	uint64_t random = f->board->values[0] + f->board->values[1]++;
	struct {
		bp_handle handle;
		uint64_t key;
	} held[N_HELD] = { 0 };

	for (unsigned i = 0; i < CHURN_STEPS; i++) {
		const uint64_t roll = test_random(&random);
		const size_t at = roll % N_HELD,
			     size = 1 + (roll >> 8) % (CHURN_BYTES_MAX >> roll % 5 * 2);

		if (held[at].handle) {
			assert_whole(pool, held[at].handle, held[at].key);
			test_ok(bp_release(pool, held[at].handle));
		}
		held[at].key = roll;
		held[at].handle = alloc_filled(pool, size, roll).handle;
		if (i % 64 == 0)
			test_ok(bp_trim(pool));
	}
	bp_close(pool);
	return 0;
}

BARE_TEST(test_punches_never_touch_a_live_buffer)
{
	pid_t pids[N_CHURNERS];

	fixture_start(f, SMALL_POOL, "--arenas", "3", "--decay", "1ms");
	f->board->values[0] = test_seed();
	for (size_t i = 0; i < N_CHURNERS; i++)
		pids[i] = test_fork(churn, f);
	for (size_t i = 0; i < N_CHURNERS; i++)
		test_join(pids[i]);
	test_true(bp_memory_table(&f->pool->region)->n_punches > 0);
	assert_whole_budget(f->pool, POOL_BYTES);
}
