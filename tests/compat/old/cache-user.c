/*
 * Built against each release, from public calls alone.
 *
 *	cache-user churn STOP_FILE   uses stamped buffers in two threads, until the file exists
 *	cache-user take NAME         takes caches back, and makes a name and a full channel
 *	cache-user find NAME         finds both
 */
#include <err.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <bufpool.h>

#define LIVE 8

static bp_pool *pool;

static void require(int r, const char *action)
{
	if (r < 0)
		errx(EXIT_FAILURE, "cannot %s: %s", action, bp_strerror(r));
}

static struct bp_buf stamped(void)
{
	struct bp_buf buf;

	require(bp_alloc(pool, 64, &buf), "allocate");
	*(bp_handle *)buf.data = buf.handle;
	return buf;
}

static void consume(struct bp_buf buf)
{
	if (*(bp_handle *)buf.data != buf.handle)
		errx(EXIT_FAILURE, "a buffer had two users");
	require(bp_release(pool, buf.handle), "release");
}

static void use_buffers(unsigned n_rounds)
{
	struct bp_buf bufs[LIVE];

	while (n_rounds-- > 0) {
		for (size_t i = 0; i < LIVE; i++)
			bufs[i] = stamped();
		for (size_t i = 0; i < LIVE; i++)
			consume(bufs[i]);
	}
}

static void *churn(void *stop_file)
{
	while (access(stop_file, F_OK) < 0)
		use_buffers(10000);
	return NULL;
}

static void take(const char *name)
{
	bp_channel *channel = NULL;

	for (unsigned i = 0; i < 20; i++) {
		require(bp_trim(pool), "trim");
		use_buffers(10);
	}
	require(bp_name_put(pool, name, stamped().handle, BP_NAME_NO_REPLACE), "put a name");
	require(bp_channel_open(pool, name, 1, &channel), "make a channel");
	require(bp_send(channel, stamped().handle, 0), "send");
}

static void find(const char *name)
{
	bp_channel *channel = NULL;
	struct bp_buf buf;

	require(bp_name_get(pool, name, &buf), "get a name");
	consume(buf);
	require(bp_channel_open(pool, name, 1, &channel), "open a channel");
	require(bp_recv(channel, &buf, 0), "receive");
	consume(buf);
}

int main(int argc, char **argv)
{
	pthread_t thread;

	if (argc != 3)
		errx(2, "usage: cache-user churn|take|find WORD");
	require(bp_connect(NULL, &pool), "connect");
	if (strcmp(argv[1], "take") == 0) {
		take(argv[2]);
	} else if (strcmp(argv[1], "find") == 0) {
		find(argv[2]);
	} else {
		require(-pthread_create(&thread, NULL, churn, argv[2]), "start a thread");
		churn(argv[2]);
		pthread_join(thread, NULL);
	}
	bp_close(pool);
	return EXIT_SUCCESS;
}
