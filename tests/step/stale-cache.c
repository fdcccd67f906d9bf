/*
 * A thread's cache still lists a buffer that was taken back. The generation has come round, and a
 * second thread of the connection has cached that buffer anew. It allocates while the first is
 * stopped in an allocation or a flush, and must then have the buffer to itself.
 */
#include <pthread.h>
#include <semaphore.h>

#include "client/alloc/bins.h"
#include "shm/region/clients.h"
#include "tests/step/step.h"

#define BYTES 16384
#define PLACES_MAX 64
/*
 * The stopped thread may hold a mutex that the second one needs. The wait is long all the same: a
 * process that is stopped with each thread in an arena's lock leaves no arena to the test.
 */
#define PATIENCE_NS (2 * BP_NS_PER_S)

enum {
	PIN = 1,
	FIRST_THREADS,
	SECOND_THREADS
};

static sem_t cached_anew, first_is_stopped, allocated, finished;

static void cache_the_same_handle(bp_pool *pool, bp_handle released)
{
	_Atomic uint64_t *word = &pool->region.records[bp_handle_index(released)].word;

	/* The others stay held, and go with the process. */
	for (unsigned n = 0; !bp_word_is_live(*word); n++) {
		test_true(n < PLACES_MAX);
		step_make_sized(pool, BYTES, PIN);
	}
	*word = bp_word_make(released, pool->region.slot_bits, 1);
	test_ok(bp_release(pool, released));
}

static void *second_thread(void *argument)
{
	struct step_trial *trial = argument;

	cache_the_same_handle(trial->own, trial->handles[0]);
	sem_post(&cached_anew);
	TEMP_FAILURE_RETRY(sem_wait(&first_is_stopped));
	trial->handles[1] = step_make_sized(trial->own, BYTES, SECOND_THREADS);
	sem_post(&allocated);
	TEMP_FAILURE_RETRY(sem_wait(&finished));
	return NULL;
}

static void second_thread_allocates(struct step_trial *trial)
{
	const uint64_t until_ns = bp_now_ns() + PATIENCE_NS;
	const struct timespec until = { (time_t)(until_ns / BP_NS_PER_S),
					(long)(until_ns % BP_NS_PER_S) };

	(void)trial;
	sem_post(&first_is_stopped);
	sem_clockwait(&allocated, CLOCK_MONOTONIC, &until);
}

static void use_the_stale_entry(struct step_trial *trial, bool flushing)
{
	bp_pool *pool = trial->own;
	pthread_t thread;
	struct bp_buf buf;

	/* The pin keeps the chunk in its arena, and the extra binding sends both threads there. */
	step_make_sized(pool, BYTES, PIN);
	bp_client_bind(&pool->region);
	trial->handles[0] = step_make_sized(pool, BYTES, FIRST_THREADS);
	test_ok(bp_release(pool, trial->handles[0]));
	test_ok(bp_trim(pool));
	test_ok(pthread_create(&thread, NULL, second_thread, trial));
	TEMP_FAILURE_RETRY(sem_wait(&cached_anew));

	if (flushing) {
		/* As at the thread's end. */
		struct bp_cache *cache = bp_cache_get(pool);

		bp_cache_refresh(pool, cache);
		STEP(trial, (bp_bins_flush_all(pool, cache), 0));
		test_ok(bp_alloc(pool, BYTES, &buf));
	} else {
		test_ok(STEP(trial, bp_alloc(pool, BYTES, &buf)));
	}
	step_set_mark(&buf, FIRST_THREADS);
	sem_post(&finished);
	test_ok(pthread_join(thread, NULL));
	test_equal(step_consume(pool, trial->handles[1]), SECOND_THREADS);
	test_equal(step_consume(pool, buf.handle), FIRST_THREADS);
	bp_close(pool);
	trial->own = NULL;
}

static void start(struct step_trial *trial, bool swapping)
{
	sem_t *const semaphores[] = { &cached_anew, &first_is_stopped, &allocated, &finished };

	for (size_t i = 0; i < BP_ARRAY_SIZE(semaphores); i++)
		sem_init(semaphores[i], 0, 0);

	/* Without this table, as under a daemon of 0.1, threads claim by a swap. */
	if (swapping)
		trial->own->region.extension.tables[BP_TABLE_CACHES] = NULL;
}

#define STALE_CASE(name, swapping, flushing, n) \
	static void name(struct step_trial *trial) \
	{ \
		start(trial, swapping); \
		use_the_stale_entry(trial, flushing); \
	} \
	STEP_CASE(name, .victim = (name), .stopped = second_thread_allocates, .n_sampled = (n))

STALE_CASE(stale_entry_claimed, false, false, 4);
STALE_CASE(stale_entry_flushed, false, true, 4);
STALE_CASE(stale_entry_claimed_by_swap, true, false, 4);
STALE_CASE(stale_entry_flushed_by_swap, true, true, 20);
