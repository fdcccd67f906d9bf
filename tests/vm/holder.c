/*
 * A client that stays connected while its daemon is restarted. It fills some buffers, one of them
 * queued in a channel, and prints "ready". For each line that it then reads, it checks them all,
 * has the daemon of the moment grow the pool, and prints "whole". Any fault ends it with status 1.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include <bufpool.h>

/* A slot of each kind, a run of pages, and last the one that is queued. */
static const size_t sizes[] = { 100, 2048, 300000, 5000 };
#define N_BUFS (sizeof(sizes) / sizeof(sizes[0]))

/* More than a chunk, so that only a daemon can grant it. */
#define GROWTH_BYTES ((size_t)17 << 20)

static void require(int result, const char *what)
{
	if (result >= 0)
		return;
	printf("%s: %s\n", what, bp_strerror(result));
	exit(1);
}

static uint8_t pattern(const struct bp_buf *buf, size_t at)
{
	return (uint8_t)((buf->size + at) % 251);
}

static void fill(const struct bp_buf *buf)
{
	for (size_t at = 0; at < buf->size; at++)
		((uint8_t *)buf->data)[at] = pattern(buf, at);
}

static void verify(const struct bp_buf *buf, size_t size)
{
	size_t at = 0;

	while (at < buf->size && ((const uint8_t *)buf->data)[at] == pattern(buf, at))
		at++;
	if (at == size && buf->size == size)
		return;
	printf("the buffer of %zu bytes is wrong from byte %zu\n", size, at);
	exit(1);
}

int main(void)
{
	struct bp_buf bufs[N_BUFS];
	struct bp_buf *queued = &bufs[N_BUFS - 1];
	bp_channel *channel;
	bp_pool *pool;
	char line[64];

	setlinebuf(stdout);
	require(bp_connect(NULL, &pool), "connect");
	require(bp_channel_open(pool, "holder", 4, &channel), "open");
	for (size_t i = 0; i < N_BUFS; i++) {
		require(bp_alloc(pool, sizes[i], &bufs[i]), "allocate");
		fill(&bufs[i]);
	}
	require(bp_send(channel, queued->handle, 0), "send");
	puts("ready");

	while (fgets(line, sizeof(line), stdin)) {
		struct bp_buf growth;

		require(bp_alloc(pool, GROWTH_BYTES, &growth), "grow");
		require(bp_release(pool, growth.handle), "release");
		require(bp_recv(channel, queued, 0), "receive");
		for (size_t i = 0; i < N_BUFS; i++) {
			require(bp_lookup(pool, bufs[i].handle, &bufs[i]), "look up");
			verify(&bufs[i], sizes[i]);
		}
		require(bp_send(channel, queued->handle, 0), "send");
		puts("whole");
	}
	require(bp_channel_remove(pool, "holder"), "remove");
	bp_close(pool);
	return 0;
}
