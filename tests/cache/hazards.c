/* Claims with a plain store, takers, and the way back to the swap. */
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "client/alloc/cache.h"
#include "client/uplink/uplink.h"
#include "shm/alloc/reclaim.h"
#include "shm/cache/hazard.h"
#include "shm/share/ref.h"
#include "shm/sync/barrier.h"
#include "tests/harness/buffers.h"
#include "tests/harness/raw.h"

static enum bp_cache_mode mode_of(bp_pool *pool)
{
	cycle(pool, 64, 1);
	return bp_cache_get(pool)->mode;
}

static bp_pool *connect_plain(struct test_daemon *daemon)
{
	if (!bp_barrier_register())
		test_skip("this kernel has no membarrier(2) for all processes");
	test_daemon_start(daemon, "--size", "64M", "--decay", "1h", NULL);

	bp_pool *pool = test_connect(daemon);
	test_eventually(mode_of(pool) == BP_CACHE_PLAIN);
	return pool;
}

static _Atomic uint64_t *word_of(bp_pool *pool, bp_handle handle)
{
	return &pool->region.records[bp_handle_index(handle)].word;
}

/* Leaves the thread as if it had stopped just before the store of a claim. */
static bp_handle begin_claim(bp_pool *pool)
{
	const bp_handle handle = must_alloc(pool, 4096);

	test_ok(bp_release(pool, handle));
	bp_cache_get(pool)->entry->hazard = bp_next_generation(handle);
	return bp_next_generation(handle);
}

DAEMON_TEST(test_taker_spares_only_the_buffer_that_is_being_claimed)
{
	bp_pool *pool = connect_plain(daemon), *other = test_connect(daemon);

	cycle(pool, 4096, 50);

	const bp_handle handle = begin_claim(pool);
	test_ok(bp_trim(other));
	test_equal(test_stats(other).cached_bytes, 4096);
	test_equal(bp_word_state(*word_of(pool, handle)), BP_STATE_CACHED);

	/* The thread gives the claim up, and forgets the buffer. Its close must still free it. */
	cycle(pool, 64, 1);
	bp_close(pool);
	test_eventually(test_stats(other).cached_bytes == 0);
	test_check(daemon);
	bp_close(other);
}

DAEMON_TEST(test_caches_are_bypassed_while_a_taker_works)
{
	bp_pool *pool = connect_plain(daemon), *other = test_connect(daemon);
	struct bp_take take;

	test_ok(bp_trim(other));
	bp_take_begin(&take, &other->region);
	cycle(pool, 4096, 50);
	test_equal(mode_of(pool), BP_CACHE_BYPASSED);
	test_equal(test_stats(other).cached_bytes, 0);

	/* It never ends its take, as if it had died. */
	bp_close(other);
	test_eventually(mode_of(pool) == BP_CACHE_PLAIN);
	test_equal(test_stats(pool).allocations, test_stats(pool).releases);
	test_check(daemon);
	bp_close(pool);
}

DAEMON_TEST(test_stopped_taker_leaves_busy_threads_their_caches)
{
	bp_pool *pool = connect_plain(daemon), *other = test_connect(daemon);
	struct bp_locked locked;
	struct bp_take take;

	/* A taker is nearly always inside an arena's lock. */
	bp_take_begin(&take, &other->region);
	test_ok(bp_arena_lock(&locked, &other->region, bp_cache_get(pool)->arena, BP_WAIT_LONG));
	for (unsigned i = 0; i < 200; i++)
		cycle(pool, 4096, 1);

	struct bp_cache *cache = bp_cache_get(pool);
	test_equal(cache->mode, BP_CACHE_SWAPPING);
	test_equal(bp_bin_count(&cache->bins[bp_class_of(&pool->region.classes, 4096)]), 1);

	bp_arena_unlock(&locked);
	bp_take_end(&take);
	test_eventually(mode_of(pool) == BP_CACHE_PLAIN);
	bp_close(pool);
	test_eventually(test_stats(other).cached_bytes == 0);
	test_check(daemon);
	bp_close(other);
}

/* The thread is as if stopped in bp_release(), between its swap and putting the buffer away. */
DAEMON_TEST(test_huge_buffer_taken_in_its_release_enters_no_bin)
{
	bp_pool *pool = connect_plain(daemon), *other = test_connect(daemon);
	struct bp_region *region = &pool->region;
	const bp_handle handle = must_alloc(pool, bp_chunk_bytes(region) + 1);
	const uint64_t index = bp_handle_index(handle);
	const unsigned small = bp_class_of(&region->classes, 4096);
	uint64_t freed = 0;

	test_ok(bp_ref_release(region, handle, &(struct bp_effect){ 0 }, &freed));

	/* Clients of 0.2 do put it into a bin, and rely on the count of takes to forget that. */
	const uint32_t n_takes = bp_cache_table(region)->n_takes;
	region->chunks[bp_index_place(region, index).chunk].granted_ns = 0;
	test_ok(bp_uplink_trim(other->link));
	test_true(bp_cache_table(region)->n_takes != n_takes);

	/* Its record is now a small buffer's. */
	struct bp_cache *cache = bp_cache_get(pool);
	region->records[index].size_class = (uint8_t)small;
	bp_cache_put(pool, cache, freed);
	test_equal(bp_bin_count(&cache->bins[small]), 0);
	bp_close(other);
	bp_close(pool);
}

DAEMON_TEST(test_older_client_turns_claims_into_swaps)
{
	bp_pool *pool = connect_plain(daemon), *other = test_connect(daemon);
	const bp_handle handle = begin_claim(pool);
	struct raw_client older;
	test_ok(raw_attach(daemon, &older));

	test_equal(bp_word_state(*word_of(pool, handle)), BP_STATE_CLOSING);
	test_check(daemon);
	test_equal(mode_of(pool), BP_CACHE_SWAPPING);
	cycle(pool, 4096, 500);

	raw_close(&older);
	test_eventually(test_stats(other).cached_bytes == 0);
	test_eventually(bp_word_state(*word_of(pool, handle)) == BP_STATE_FREE);
	test_eventually(mode_of(pool) == BP_CACHE_PLAIN);
	bp_close(other);
	bp_close(pool);
}

static int trim_without_membarrier(void *daemon)
{
	bp_pool *pool = test_connect(daemon);

	test_forbid(SYS_membarrier, ENOSYS);
	cycle(pool, 4096, 50);
	test_ok(bp_trim(pool));
	test_equal(test_stats(pool).cached_bytes, 0);
	bp_close(pool);
	return 0;
}

DAEMON_TEST(test_taker_that_has_lost_membarrier_still_takes)
{
	bp_pool *pool = connect_plain(daemon);

	test_join(test_fork(trim_without_membarrier, daemon));
	bp_close(pool);
}

struct user {
	const struct test_daemon *daemon;
	bp_pool *pool;
	atomic_bool *stop;
};

/* A buffer that two had at once would lose its stamp, or fail its release. */
static void *use_buffers(void *argument)
{
	const struct user *user = argument;
	struct bp_buf bufs[8] = { 0 };

	for (uint64_t i = 0; !*user->stop; i++) {
		struct bp_buf *buf = &bufs[i % BP_ARRAY_SIZE(bufs)];

		if (buf->handle) {
			test_equal(*(uint64_t *)buf->data, buf->handle);
			test_ok(bp_release(user->pool, buf->handle));
		}
		test_ok(bp_alloc(user->pool, 64U << (i % 3), buf));
		*(uint64_t *)buf->data = buf->handle;
	}
	return NULL;
}

static int use_in_two_threads(void *argument)
{
	struct user *user = argument;
	pthread_t thread;

	user->pool = test_connect(user->daemon);
	test_ok(pthread_create(&thread, NULL, use_buffers, user));
	use_buffers(user);
	test_ok(pthread_join(thread, NULL));
	bp_close(user->pool);
	return 0;
}

DAEMON_TEST(test_takers_never_take_what_is_claimed)
{
	atomic_bool *stop = test_shared_new(1);

	test_daemon_start(daemon, "--size", "8M", "--max-order", "4", "--arenas", "1", NULL);

	bp_pool *pool = test_connect(daemon);
	const pid_t user = test_fork(use_in_two_threads, &(struct user){ daemon, NULL, stop });
	test_eventually(test_stats(pool).allocations > 0);
	for (const uint64_t start_ns = bp_now_ns(); bp_now_ns() - start_ns < 300 * BP_NS_PER_MS;) {
		bp_reclaim(&pool->region, BP_WAIT_PROBE);
		cycle(pool, 128, 20);
	}
	*stop = true;
	test_join(user);
	test_await_live(pool, 0);
	test_equal(test_stats(pool).allocations, test_stats(pool).releases);
	test_check(daemon);
	munmap(stop, 1);
	bp_close(pool);
}

DAEMON_TEST(test_check_names_damage_to_the_cache_tables)
{
	bp_pool *pool = connect_plain(daemon);
	char output[1024];

	bp_cache_table(&pool->region)->takers[100] = UINT64_MAX;
	test_true(test_tool(daemon, output, sizeof(output), "check", NULL) != 0);
	test_true(strstr(output, "its mark as a taker is impossible"));
	bp_close(pool);
}
