/* Starting the daemon in unusual ways, and looking at it from outside. */
#pragma once

#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "tests/daemon/raw.h"

/* Chunks of 512 KiB, so that a start commits little. */
#define SMALL_POOL "--size", "8M", "--max-order", "6", "--arenas", "2"
#define SMALL_CHUNK_BYTES (512 * BP_KIB)

/* Each runs one file's cases, and returns how many failed. */
int run_admission_tests(void);
int run_adoption_tests(void);
int run_damage_tests(void);
int run_lease_tests(void);
int run_systemd_tests(void);
int run_message_tests(void);
int run_resource_tests(void);
int run_start_tests(void);
int run_commit_tests(void);
int run_uplink_tests(void);

struct launch {
	const char *options[16]; /* after --socket and SMALL_POOL, which they override */
	int fds[3]; /* passed as $LISTEN_FDS, up to the first 0 */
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

/* A path in the test's folder; it lasts until the end of the enclosing block. */
#define PATH_IN(daemon, name) path_in((char[PATH_MAX]){ 0 }, daemon, name)
const char *path_in(char out[static PATH_MAX], const struct test_daemon *daemon, const char *name);

void write_file(const char *path, const char *text);

/* The start of a file, or "" without one. The text lasts until the next call. */
const char *read_file(const char *format, ...) bp_printf(1, 2);

unsigned log_count(const struct test_daemon *daemon, const char *text);

/* The number after `key` in a file such as /proc/PID/status. */
uint64_t proc_value(pid_t pid, const char *file, const char *key);

/* The number of entries in /proc/PID/FOLDER. */
unsigned proc_count(pid_t pid, const char *folder);

/* Raises this process's limit on descriptors; skips the test if it stays below `n`. */
void need_fds(uint64_t n);

/* Skips the test unless it runs as root, and opens its folder to other users. */
void need_root(const struct test_daemon *daemon);

/* A named buffer, whose bytes must outlast whatever the test does to the daemon. */
void put_keepsake(const struct test_daemon *daemon);
void assert_keepsake(const struct test_daemon *daemon);
