/* crowd DAEMON-PID: threads that each want a chunk queue up behind a daemon that is held up. */
#include <err.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include <bufpool.h>

#define N_THREADS 8
#define CHUNK_BYTES ((size_t)256 * 1024)

static void *allocate(void *pool)
{
	struct bp_buf buf;
	const int r = bp_alloc(pool, CHUNK_BYTES, &buf);

	if (r < 0)
		errx(EXIT_FAILURE, "cannot allocate: %s", bp_strerror(r));
	return NULL;
}

int main(int argc, char **argv)
{
	const pid_t daemon = argc == 2 ? (pid_t)strtol(argv[1], NULL, 10) : 0;
	pthread_t threads[N_THREADS];
	struct bp_stats stats;
	bp_pool *pool;

	if (daemon <= 0 || bp_connect(NULL, &pool) < 0 || kill(daemon, SIGSTOP) < 0)
		errx(EXIT_FAILURE, "cannot reach the daemon");
	for (unsigned i = 0; i < N_THREADS; i++)
		if (pthread_create(&threads[i], NULL, allocate, pool) != 0)
			errx(EXIT_FAILURE, "cannot start a thread");

	/* Long enough for a first request to time out, and a second to be sent. */
	sleep(1);
	kill(daemon, SIGCONT);
	for (unsigned i = 0; i < N_THREADS; i++)
		pthread_join(threads[i], NULL);

	/* With one spare at a time, there would be at most one more than was taken. */
	if (bp_get_stats(pool, &stats, sizeof(stats)) < 0 || stats.free_bytes < 2 * CHUNK_BYTES)
		errx(EXIT_FAILURE, "the daemon has laid in no stock");
	bp_close(pool);
	return EXIT_SUCCESS;
}
