/* Threads that come, idle and go: their arenas and their caches. */
#include "tests/api/crew.h"
#include "tests/api/kinds.h"

static void hold_a_megabyte(const struct member *self)
{
	bp_handle handles[64];

	for (size_t i = 0; i < BP_ARRAY_SIZE(handles); i++)
		handles[i] =
			alloc_filled(self->f->pool, i ? 16U << i % 12 : BP_MIB, self->index).handle;
	step_done(self->f);
	step_await(self->f, 8);
	for (size_t i = 0; i < BP_ARRAY_SIZE(handles); i++) {
		assert_whole(self->f->pool, handles[i], self->index);
		test_ok(bp_release(self->f->pool, handles[i]));
	}
}

BARE_TEST(test_pool_of_one_chunk_serves_eight_threads)
{
	fixture_start(f, "--size", "16M", "--arenas", "8");
	crew_run(8, hold_a_megabyte, f, NULL);
	assert_whole_budget(f->pool, POOL_BYTES);
}

/* Each arena has chunks of its own, so a buffer's chunk tells the arenas apart. */
static uint32_t chunk_of_next_buffer(bp_pool *pool)
{
	struct bp_handle_info info;

	test_ok(bp_handle_decode(pool, alloc_number(pool, 0), &info, sizeof(info)));
	return info.chunk;
}

struct bound_thread {
	struct crew crew;
	_Atomic uint32_t chunk;
	_Atomic bool taken;
};

static void stay_bound(const struct member *self)
{
	struct bound_thread *bound_thread = self->shared;

	bound_thread->chunk = chunk_of_next_buffer(self->f->pool);
	bound_thread->taken = true;
	test_eventually(!bound_thread->taken);
}

static uint32_t start_thread(const struct fixture *f, struct bound_thread *bound_thread)
{
	crew_start(&bound_thread->crew, 1, stay_bound, f, bound_thread);
	test_eventually(bound_thread->taken);
	return bound_thread->chunk;
}

static void end_thread(struct bound_thread *bound_thread)
{
	bound_thread->taken = false;
	crew_join(&bound_thread->crew);
}

static int sit_elsewhere(void *argument)
{
	const struct fixture *f = argument;

	f->board->values[0] = chunk_of_next_buffer(test_connect(f->daemon));
	step_done(f);
	step_await(f, 2);
	return 0;
}

POOL_TEST(test_thread_binds_to_the_least_used_arena)
{
	static struct bound_thread threads[7];
	unsigned n_threads[2 * POOL_BYTES / CHUNK_BYTES] = { 0 };
	const pid_t child = test_fork(sit_elsewhere, f);

	/* With the other process's, these make one thread for each of four arenas, and then two. */
	step_await(f, 1);
	n_threads[f->board->values[0]]++;
	for (unsigned i = 0; i < BP_ARRAY_SIZE(threads); i++)
		test_equal(n_threads[start_thread(f, &threads[i])]++, (i + 1) / 4);

	for (unsigned i = 0; i < BP_ARRAY_SIZE(threads); i++) {
		const uint32_t vacated = threads[i].chunk;

		end_thread(&threads[i]);
		test_equal(start_thread(f, &threads[i]), vacated);
	}
	for (unsigned i = 0; i < BP_ARRAY_SIZE(threads); i++)
		end_thread(&threads[i]);
	step_done(f);
	test_join(child);
}

static void cache_and_leave_one(const struct member *self)
{
	fill_caches(self->f->pool);
	self->f->board->values[self->index] = alloc_filled(self->f->pool, 100, self->index).handle;
}

POOL_TEST(test_exiting_thread_empties_its_cache_and_keeps_its_buffers)
{
	crew_run(4, cache_and_leave_one, f, NULL);
	test_eventually(test_stats(f->pool).cached_bytes == 0);
	for (unsigned i = 0; i < 4; i++) {
		assert_whole(f->pool, f->board->values[i], i);
		test_ok(bp_release(f->pool, f->board->values[i]));
	}
	assert_whole_budget(f->pool, CHUNK_BYTES);
}

static void use_pool_at_exit(void *pool)
{
	fill_caches(pool);
}

static void set_key(const struct member *self)
{
	fill_caches(self->f->pool);
	test_ok(pthread_setspecific(*(pthread_key_t *)self->shared, self->f->pool));
}

POOL_TEST(test_thread_may_use_the_pool_from_its_destructors)
{
	pthread_key_t key;

	/* The library's key is older, so its destructor runs first. */
	test_ok(bp_release(f->pool, alloc_number(f->pool, 0)));
	test_ok(bp_trim(f->pool));
	test_ok(pthread_key_create(&key, use_pool_at_exit));
	crew_run(2, set_key, f, &key);
	test_eventually(test_stats(f->pool).cached_bytes == 0);
	test_ok(pthread_key_delete(key));
}

enum {
	N_IDLERS = 4,
	N_TURNS = 10
};

/* Each turn, it fills its cache on whatever connection is current, and then idles. */
static void cache_each_turn(const struct member *self)
{
	bp_pool *const *pool = self->shared;

	for (unsigned turn = 1; turn <= N_TURNS; turn++) {
		fill_caches(*pool);
		self->f->board->values[0]++;
		step_await(self->f, turn);
	}
}

static void await_idlers(const struct fixture *f, unsigned turn)
{
	test_eventually(f->board->values[0] == (uint64_t)turn * N_IDLERS);
	test_true(test_stats(f->pool).cached_bytes > 0);
}

BARE_TEST(test_caches_of_idle_threads_come_back)
{
	static struct crew crew;

	fixture_start(f, SMALL_POOL, "--arenas", "4", "--decay", "1h");
	crew_start(&crew, N_IDLERS, cache_each_turn, f, &f->pool);
	for (unsigned turn = 1; turn <= N_TURNS; turn++) {
		await_idlers(f, turn);
		if (turn % 2)
			assert_whole_budget(f->pool, CHUNK_BYTES);
		test_ok(bp_trim(f->pool));
		test_equal(test_stats(f->pool).cached_bytes, 0);
		step_done(f);
	}
	crew_join(&crew);
}

POOL_TEST(test_closing_while_other_threads_have_caches)
{
	bp_pool *pool = test_connect(f->daemon);
	static struct crew crew;

	/* The next connection may have the same address, and must not inherit those caches. */
	crew_start(&crew, N_IDLERS, cache_each_turn, f, &pool);
	for (unsigned turn = 1; turn <= N_TURNS; turn++) {
		await_idlers(f, turn);
		bp_close(pool);
		test_equal(test_stats(f->pool).cached_bytes, 0);
		pool = turn < N_TURNS ? test_connect(f->daemon) : NULL;
		step_done(f);
	}
	crew_join(&crew);
}

static void cache_and_exit(const struct member *self)
{
	fill_caches(self->shared);
	step_done(self->f);
}

POOL_TEST(test_closing_while_other_threads_exit)
{
	struct crew crew;

	for (unsigned turn = 1; turn <= 30; turn++) {
		bp_pool *pool = test_connect(f->daemon);

		crew_start(&crew, 4, cache_and_exit, f, pool);
		while (f->board->step < 4 * turn)
			sched_yield();
		bp_close(pool);
		crew_join(&crew);
	}
	test_equal(test_stats(f->pool).cached_bytes, 0);
}

enum {
	N_FORKS = 10
};

/* Twice for each fork, and no more, so that the forking thread is not starved of the locks. */
static void connect_during_forks(const struct member *self)
{
	for (unsigned i = 0; i < 2 * N_FORKS; i++) {
		step_await(self->f, i / 2);
		self->f->board->values[1]++;

		bp_pool *pool = test_connect(self->f->daemon);

		open_channel(pool, "busy", 1);
		alloc_number(pool, 0);
		bp_close(pool);
	}
}

static int connect_after_fork(void *argument)
{
	const struct fixture *f = argument;
	struct bp_buf buf;

	test_equal(bp_alloc(f->pool, 8, &buf), -ECHILD);

	bp_pool *pool = test_connect(f->daemon);

	alloc_number(pool, 0);
	bp_close(pool);
	f->board->values[0]++;
	step_await(f, N_FORKS + 1);
	return 0;
}

POOL_TEST(test_forking_while_other_threads_connect)
{
	static struct crew crew;
	pid_t children[N_FORKS];

#ifdef __SANITIZE_ADDRESS__
	test_skip("GCC 12's ASan may leave malloc() locked in the child of a fork");
#endif
	crew_start(&crew, 2, connect_during_forks, f, NULL);
	for (uint64_t i = 0; i < N_FORKS; i++) {
		while (f->board->values[1] <= 4 * i + i % 4)
			sched_yield();
		children[i] = test_fork(connect_after_fork, f);
		step_done(f);
	}
	crew_join(&crew);
	test_eventually(f->board->values[0] == N_FORKS);

	/* A child that had caught a half-made connection's lease would keep its buffer live. */
	test_await_live(f->pool, 0);
	step_done(f);
	for (size_t i = 0; i < BP_ARRAY_SIZE(children); i++)
		test_join(children[i]);
}

/* Too large to be cached, so that each allocation and release takes an arena's lock. */
static int use_heap(void *allocator)
{
	struct bp_bytebuf buf;

	test_ok(bp_bytebuf_alloc(allocator, 2 * BP_MIB, SIZE_MAX, 0, &buf));
	test_ok(bp_bytebuf_release(&buf));
	return 0;
}

static void use_heap_until_told(const struct member *self)
{
	/* The first use calls malloc(), which a sanitizer may not keep safe across a fork. */
	use_heap(self->shared);
	step_done(self->f);
	while (self->f->board->step <= 2)
		use_heap(self->shared);
}

BARE_TEST(test_pooled_heap_survives_a_fork_while_threads_hold_its_locks)
{
	bp_allocator *allocator = open_allocator(NULL, BP_ALLOCATOR_POOLED_HEAP);
	static struct crew crew;

	crew_start(&crew, 2, use_heap_until_told, f, allocator);
	step_await(f, 2);
	for (unsigned i = 0; i < N_FORKS; i++)
		test_join(test_fork(use_heap, allocator));
	step_done(f);
	crew_join(&crew);
	bp_allocator_close(allocator);
}
