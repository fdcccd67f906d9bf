/* The library beside a program's own fork handlers and thread destructors. */
#include <limits.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/wait.h>

#include "client/alloc/cache.h"
#include "client/connect/connect.h"
#include "shm/region/clients.h"
#include "tests/harness/harness.h"

static bp_pool *pool;

static void use_pool(void)
{
	struct bp_buf buf;

	test_ok(bp_alloc(pool, 100, &buf));
	test_ok(bp_release(pool, buf.handle));
}

static pthread_mutex_t program_mutex = PTHREAD_MUTEX_INITIALIZER;
static sem_t worker_has_mutex, fork_has_begun;
static _Atomic bool worker_done;

static void lock_for_fork(void)
{
	sem_post(&fork_has_begun);
	pthread_mutex_lock(&program_mutex);
}

static void unlock_after_fork(void)
{
	pthread_mutex_unlock(&program_mutex);
}

/* A thread's first call takes the fork lock. */
static void *work_under_the_mutex(void *unused)
{
	pthread_mutex_lock(&program_mutex);
	sem_post(&worker_has_mutex);
	sem_wait(&fork_has_begun);
	use_pool();
	worker_done = true;
	pthread_mutex_unlock(&program_mutex);
	return unused;
}

static int child_connects(void *daemon)
{
	test_true(worker_done);
	test_equal(bp_trim(pool), -ECHILD);
	bp_close(pool);
	pool = test_connect(daemon);
	use_pool();
	return 0;
}

/* The handler is registered before the first connection. */
static int fork_against_a_worker(void *daemon)
{
	pthread_t worker;

	sem_init(&worker_has_mutex, 0, 0);
	sem_init(&fork_has_begun, 0, 0);
	test_ok(pthread_atfork(lock_for_fork, unlock_after_fork, unlock_after_fork));
	pool = test_connect(daemon);
	test_ok(pthread_create(&worker, NULL, work_under_the_mutex, NULL));
	sem_wait(&worker_has_mutex);
	test_join(test_fork(child_connects, daemon));
	return pthread_join(worker, NULL);
}

DAEMON_TEST(test_fork_waits_for_a_thread_that_calls_the_library)
{
	test_daemon_start(daemon, "--size=64M", NULL);
	test_join(test_fork(fork_against_a_worker, daemon));
}

static pthread_key_t program_key;

/* The value counts the rounds that are left before the one that uses the pool. */
static void destruct(void *value)
{
	const uintptr_t n_left = (uintptr_t)value - 1;

	if (n_left == 0)
		use_pool();
	else
		pthread_setspecific(program_key, (void *)n_left);
}

static void *end_late(void *uses_pool_first)
{
	if (uses_pool_first)
		use_pool();
	pthread_setspecific(program_key, (void *)PTHREAD_DESTRUCTOR_ITERATIONS);
	return NULL;
}

DAEMON_TEST(test_last_destructor_round_leaves_no_cache_behind)
{
	const unsigned n_threads = 200;
	unsigned n_caches = 0;

	test_daemon_start(daemon, "--size=64M", "--arenas=1", NULL);
	pool = test_connect(daemon);
	use_pool();

	/* Made after the library's key, so that in each round it comes after that one. */
	test_ok(pthread_key_create(&program_key, destruct));
	for (unsigned i = 0; i < n_threads; i++) {
		pthread_t thread;

		test_ok(pthread_create(&thread, NULL, end_late, i % 2 ? pool : NULL));
		test_ok(pthread_join(thread, NULL));
	}

	/* The kernel may still know the last few threads after they have been joined. */
	for (const struct bp_cache *cache = pool->caches; cache; cache = cache->next)
		n_caches++;
	test_between(n_caches, 2, n_threads / 4);
	test_between(bp_arena_n_threads(&pool->region, 0), 1, n_caches);
	test_check(daemon);
	bp_close(pool);
}

static void *use_in_thread(void *cache)
{
	use_pool();
	test_true(bp_cache_get(pool) != cache);
	return NULL;
}

static int start_threads(void *cache)
{
	for (unsigned i = 0; i < 4; i++) {
		pthread_t thread;

		test_ok(pthread_create(&thread, NULL, use_in_thread, cache));
		test_ok(pthread_join(thread, NULL));
	}
	return 0;
}

/* In the child it has another id, and must not be taken for a thread that has ended. */
DAEMON_TEST(test_forking_thread_keeps_its_cache)
{
	test_ok(bp_pool_new_private(64 * BP_MIB, &pool));
	use_pool();
	test_join(test_fork(start_threads, bp_cache_get(pool)));
	bp_close(pool);
}
