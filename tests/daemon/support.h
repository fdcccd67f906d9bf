/* Starting the daemon in unusual ways, and looking at it from outside. */
#pragma once

#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "tests/harness/files.h"
#include "tests/harness/launch.h"
#include "tests/harness/raw.h"

/* Chunks of 512 KiB, so that a start commits little. */
#define SMALL_POOL "--size", "8M", "--max-order", "6", "--arenas", "2"
#define SMALL_CHUNK_BYTES (512 * BP_KIB)

struct launch {
	const char *options[16]; /* after --socket and SMALL_POOL, which they override */
	int fds[LAUNCH_FDS_MAX]; /* passed as $LISTEN_FDS, up to the first 0 */
	void (*prepare)(const struct test_daemon *daemon); /* in the child, just before exec */
};

/* Starts a daemon that appends to this one's log, and waits for nothing. */
pid_t launch(const struct test_daemon *daemon, const struct launch *how);

/* The same as this test's daemon; waits until the log says that it serves. */
void launch_serving(struct test_daemon *daemon, const struct launch *how);

/* Asserts that a daemon ends with this status, and one line that holds `cause`. */
void assert_refused(const struct test_daemon *daemon, const struct launch *how, int status,
		    const char *cause);

/* Returns once it has stopped; SIGCONT lets it go on. */
void pause_daemon(const struct test_daemon *daemon);

/* Sends SIGHUP and waits for the log to say `outcome` once more. */
void reload(const struct test_daemon *daemon, const char *outcome);

/* Raises this process's limit on descriptors; skips the test if it stays below `n`. */
void need_fds(uint64_t n);

/* Skips the test unless it runs as root, and opens its folder to other users. */
void need_root(const struct test_daemon *daemon);

/* A named buffer, whose bytes must outlast whatever the test does to the daemon. */
void put_keepsake(const struct test_daemon *daemon);
void assert_keepsake(const struct test_daemon *daemon);
