/* What both examples need: giving up on an error, and processes with a connection of their own. */
#pragma once

#include <err.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <bufpool.h>

static inline void check(int result, const char *what)
{
	if (result < 0)
		errx(1, "cannot %s: %s", what, bp_strerror(result));
}

static inline bp_pool *connect_pool(void)
{
	bp_pool *pool;

	check(bp_connect(NULL, &pool), "reach the pool at $BUFPOOL_SOCKET (try bufpool run)");
	return pool;
}

static inline bp_channel *open_channel(bp_pool *pool, const char *name, unsigned capacity)
{
	bp_channel *channel;

	check(bp_channel_open(pool, name, capacity, &channel), "open a channel");
	return channel;
}

/*
 * Runs `body` in a child that dies with us. A connection does not cross a fork, so it connects.
 * A server's children must not keep its files: a client's socket ends only with its last copy.
 */
static inline pid_t spawn(void (*body)(bp_pool *pool), bool keeps_files)
{
	const pid_t parent = getpid();
	const pid_t pid = fork();

	if (pid < 0)
		err(1, "fork");
	if (pid > 0)
		return pid;
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != parent)
		_exit(1);
	if (!keeps_files)
		closefrom(STDERR_FILENO + 1);

	bp_pool *pool = connect_pool();

	body(pool);
	bp_close(pool);
	_exit(0);
}
