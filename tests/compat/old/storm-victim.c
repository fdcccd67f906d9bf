/*
 * storm-victim SOCKET LEDGER_FD SEED LIFE_NS: a victim for tests/crash/storm.c that is built from
 * release 0.1 alone, with its static library and its own random workload. It works until a timer
 * kills it.
 */
#include <signal.h>
#include <sys/mman.h>

#include "tests/crash/actor.h"

static void *work_for_ever(void *actor)
{
	for (;;)
		actor_improvise(actor);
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
	struct actor actors[2];
	pthread_t thread;
	timer_t timer;

	test_true(argc == 5);

	const struct stage stage = { .ledger = mmap(NULL, sizeof(struct ledger),
						    PROT_READ | PROT_WRITE, MAP_SHARED,
						    (int)strtol(argv[2], NULL, 10), 0) };
	const struct itimerspec life = { .it_value.tv_nsec = strtol(argv[4], NULL, 10) };
	uint64_t random = strtoull(argv[3], NULL, 10);
	bp_pool *pool = connect_patiently(argv[1]);

	test_true(stage.ledger != MAP_FAILED);
	for (size_t i = 0; i < BP_ARRAY_SIZE(actors); i++)
		actor_init(&actors[i], &stage, pool, test_random(&random));
	if (test_random(&random) % 2)
		test_ok(pthread_create(&thread, NULL, work_for_ever, &actors[1]));
	test_ok(timer_create(CLOCK_MONOTONIC, &event, &timer));
	test_ok(timer_settime(timer, 0, &life, NULL));
	work_for_ever(&actors[0]);
	return EXIT_FAILURE;
}
