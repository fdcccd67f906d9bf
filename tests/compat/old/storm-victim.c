/*
 * storm-victim SOCKET LEDGER_FD SEED LIFE_NS: a victim for tests/crash/storm.c that is built from
 * an earlier release alone, with its static library and its own random workload. It works until a
 * timer kills it.
 */
#include <signal.h>
#include <sys/mman.h>

#include <bufpool.h>

#ifdef BP_VERSION
#include "tests/crash/worker.h"

int release_unless_huge(bp_pool *pool, bp_handle handle) __asm__("__wrap_bp_release");
int release(bp_pool *pool, bp_handle handle) __asm__("__real_bp_release");

/*
 * A thread of 0.2 that is preempted while it releases a huge buffer may later allocate a buffer
 * that another process owns. So these victims leave their huge buffers to the daemon's sweep.
 */
int release_unless_huge(bp_pool *pool, bp_handle handle)
{
	struct bp_buf buf;

	test_ok(bp_lookup(pool, handle, &buf));
	return buf.capacity > FIXTURE_CHUNK_BYTES ? 0 : release(pool, handle);
}
#else
/* Release 0.1 has other names for the same things. */
#include "tests/crash/actor.h"
#define fixture stage
#define worker actor
#define worker_init actor_init
#define worker_call_randomly actor_improvise
#endif

static void *work_for_ever(void *worker)
{
	for (;;)
		worker_call_randomly(worker);
	return NULL;
}

/* The daemon may be between a kill and its restart. */
static bp_pool *connect_patiently(const char *socket)
{
	bp_pool *pool = NULL;

	test_eventually(bp_connect(socket, &pool) == 0);
	return pool;
}

int main(int argc, char **argv)
{
	struct sigevent event = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL };
	struct worker workers[2];
	pthread_t thread;
	timer_t timer;

	test_true(argc == 5);

	const struct fixture fixture = { .ledger = mmap(NULL, sizeof(struct ledger),
							PROT_READ | PROT_WRITE, MAP_SHARED,
							(int)strtol(argv[2], NULL, 10), 0) };
	const struct itimerspec life = { .it_value.tv_nsec = strtol(argv[4], NULL, 10) };
	uint64_t random = strtoull(argv[3], NULL, 10);
	bp_pool *pool = connect_patiently(argv[1]);

	test_true(fixture.ledger != MAP_FAILED);
	for (size_t i = 0; i < BP_ARRAY_SIZE(workers); i++)
		worker_init(&workers[i], &fixture, pool, test_random(&random));
	if (test_random(&random) % 2)
		test_ok(pthread_create(&thread, NULL, work_for_ever, &workers[1]));
	test_ok(timer_create(CLOCK_MONOTONIC, &event, &timer));
	test_ok(timer_settime(timer, 0, &life, NULL));
	work_for_ever(&workers[0]);
	return EXIT_FAILURE;
}
