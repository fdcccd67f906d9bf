/* No allocation fails while the budget has room and the daemon lives; a refusal is cheap. */
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "client/core/pool.h"
#include "client/uplink/uplink.h"
#include "tests/harness/fixture.h"

#define THREADS_MAX 128U
#define STACK_BYTES (256 * BP_KIB)

/* Threads that all allocate at the same moment, and keep what they get until all have. */
struct crowd {
	const struct fixture *f;
	unsigned n_processes, n_threads, n_buffers;
	size_t size;
	bool connect_each; /* every thread is a client of its own */
	pthread_barrier_t barrier;
};

struct member {
	struct crowd *crowd;
	bp_pool *pool; /* NULL to connect */
};

static void *allocate_in_step(void *argument)
{
	const struct member *member = argument;
	struct crowd *crowd = member->crowd;
	bp_pool *pool = member->pool ? member->pool : test_connect(crowd->f->daemon);
	struct bp_buf buf;

	pthread_barrier_wait(&crowd->barrier);
	for (unsigned i = 0; i < crowd->n_buffers; i++)
		test_ok(bp_alloc(pool, crowd->size, &buf));
	step_done(crowd->f);
	pthread_barrier_wait(&crowd->barrier);
	return NULL;
}

static int run_threads(void *argument)
{
	struct crowd *crowd = argument;
	struct member member = { crowd,
				 crowd->connect_each ? NULL : test_connect(crowd->f->daemon) };
	pthread_t threads[THREADS_MAX] = { 0 };
	pthread_attr_t attributes;

	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, STACK_BYTES);
	for (unsigned i = 1; i < crowd->n_threads; i++)
		test_ok(pthread_create(&threads[i], &attributes, allocate_in_step, &member));
	allocate_in_step(&member);
	for (unsigned i = 1; i < crowd->n_threads; i++)
		test_ok(pthread_join(threads[i], NULL));

	/* It dies with its connections, which a leak checker would report. */
	_exit(EXIT_SUCCESS);
}

/* `meanwhile` is called until every thread has its buffers; it may be NULL. */
static void run_crowd(struct crowd wanted, void (*meanwhile)(const struct fixture *f))
{
	struct crowd *crowd = test_shared_new(sizeof(*crowd));
	const unsigned n_members = wanted.n_processes * wanted.n_threads;
	pid_t *pids = calloc(wanted.n_processes, sizeof(*pids));
	pthread_barrierattr_t attributes;

	test_true(crowd != MAP_FAILED && pids);
	*crowd = wanted;
	pthread_barrierattr_init(&attributes);
	pthread_barrierattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
	test_ok(pthread_barrier_init(&crowd->barrier, &attributes, n_members + 1));
	for (unsigned i = 0; i < crowd->n_processes; i++)
		pids[i] = test_fork(run_threads, crowd);

	pthread_barrier_wait(&crowd->barrier);
	while (meanwhile && crowd->f->board->step < n_members)
		meanwhile(crowd->f);
	step_await(crowd->f, n_members);
	test_equal(test_stats(crowd->f->pool).live_buffers, n_members * crowd->n_buffers);
	pthread_barrier_wait(&crowd->barrier);

	for (unsigned i = 0; i < crowd->n_processes; i++)
		test_join(pids[i]);
	test_await_live(crowd->f->pool, 0);
	test_equal(crowd->f->pool->region.header->counters.n_failures, 0);
	free(pids);
	munmap(crowd, sizeof(*crowd));
}

BARE_TEST(test_hundreds_of_processes_all_get_memory)
{
	fixture_start(f, "--size", "32M", "--max-order", "5", "--arenas", "64");
	run_crowd((struct crowd){ .f = f,
				  .n_processes = 200,
				  .n_threads = 1,
				  .n_buffers = 2,
				  .size = 64 * BP_KIB },
		  NULL);
}

BARE_TEST(test_the_full_number_of_clients_all_get_memory)
{
	struct rlimit limit;

	test_ok(getrlimit(RLIMIT_NOFILE, &limit));
	if (limit.rlim_max < 4096)
		test_skip("the hard limit on open files is too low");
	fixture_start(f, "--size", "48M", "--max-order", "5");
	run_crowd((struct crowd){ .f = f,
				  .n_processes = 18,
				  .n_threads = 111,
				  .n_buffers = 1,
				  .size = 16 * BP_KIB,
				  .connect_each = true },
		  NULL);
}

/* Each needs a chunk for itself, so every grant is raced for, and the last must still be had. */
BARE_TEST(test_threads_get_the_whole_budget_between_them)
{
	fixture_start(f, "--size", "32M", "--max-order", "3");
	run_crowd((struct crowd){ .f = f,
				  .n_processes = 2,
				  .n_threads = THREADS_MAX,
				  .n_buffers = 2,
				  .size = 64 * BP_KIB },
		  NULL);
}

/* Longer than a thread waits before it looks for memory elsewhere. */
static void hold_up_daemon(const struct fixture *f)
{
	static unsigned n_times;

	if (n_times++ < 2) {
		test_ok(kill(f->daemon->pid, SIGSTOP));
		usleep(300000);
		test_ok(kill(f->daemon->pid, SIGCONT));
	}
	usleep(300);
}

BARE_TEST(test_a_slow_daemon_is_waited_for)
{
	fixture_start(f, "--size", "64M", "--max-order", "5");
	run_crowd((struct crowd){ .f = f,
				  .n_processes = 1,
				  .n_threads = 8,
				  .n_buffers = 16,
				  .size = 256 * BP_KIB },
		  hold_up_daemon);
}

static int work_for_others_then_go_on(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);

	test_ok(kill(f->daemon->pid, SIGSTOP));
	step_done(f);
	for (unsigned i = 0; i < 60; i++) {
		pool->region.header->heartbeat++;
		usleep(10000);
	}
	test_ok(kill(f->daemon->pid, SIGCONT));
	bp_close(pool);
	return EXIT_SUCCESS;
}

/* A quick request bears a quarter of a second of silence, and this one takes more than half. */
POOL_TEST(test_work_for_others_is_no_silence)
{
	const uint64_t heartbeat = f->pool->region.header->heartbeat;

	test_ok(bp_pool_await_sweep(f->pool));
	test_true(f->pool->region.header->heartbeat != heartbeat);

	const pid_t pid = test_fork(work_for_others_then_go_on, f);
	step_await(f, 1);
	test_ok(bp_uplink_grow(f->pool->link, &(uint32_t){ 0 }, 1, BP_UPLINK_QUICK));
	test_join(pid);
}

/* A buffer that a walk would take back shows whether one has run. */
POOL_TEST(test_a_repeated_refusal_does_not_read_the_pool)
{
	const struct bp_region *region = &f->pool->region;
	struct hoard hoard = hoard_gather(f->pool, 64 * BP_KIB, POOL_BYTES / PAGE_BYTES);
	struct bp_buf buf;

	test_equal(hoard.error, -ENOMEM);
	test_equal(bp_alloc(f->pool, 100, &buf), -ENOMEM);

	/* This caches a buffer, as a release does, but tells nobody. */
	const bp_handle handle = hoard.handles[0];
	_Atomic uint64_t *word = &region->records[bp_handle_index(handle)].word;
	const uint64_t held = *word;
	*word = held - 1;
	test_equal(bp_word_state(*word), BP_STATE_CACHED);
	test_equal(bp_alloc(f->pool, 100, &buf), -ENOMEM);
	test_equal(bp_alloc(f->pool, 2 * CHUNK_BYTES, &buf), -ENOMEM);
	test_equal(*word, held - 1);
	*word = held;

	/* A real release is found at once, in the cache of a thread that does nothing more. */
	bp_pool *other = test_connect(f->daemon);
	test_equal(bp_alloc(other, 100, &buf), -ENOMEM);
	test_ok(bp_release(f->pool, hoard.handles[--hoard.n]));
	test_true(test_stats(other).cached_bytes > 0);
	test_ok(bp_alloc(other, 100, &buf));
	bp_close(other);
	hoard_release(&hoard);
}
