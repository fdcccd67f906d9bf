/*
 * Real daemons and real child processes for tests. Every call fails the running test on error; in
 * a child or a second thread, it prints the cause and exits with 1 instead.
 *
 * A sanitizer's report from a daemon, a child or the tool fails the test, even if that process is
 * killed afterwards. $BUFPOOL_TEST_VERBOSE shows each daemon's log at the teardown.
 */
#pragma once

#include <limits.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#include <bufpool.h>
#include <cmocka.h>

#include "tests/harness/assertions.h"

/* Long enough that only a fault makes it run out. */
#define PATIENCE_MS 30000

/* Under AddressSanitizer a process costs ten times as much to start, so tests start fewer. */
#ifdef __SANITIZE_ADDRESS__
#define TEST_USUALLY(plain, sanitized) (1 ? (sanitized) : (plain))
#else
#define TEST_USUALLY(plain, sanitized) (plain)
#endif

/*
 * Defines a case with the body that follows, and adds it to the program's list. The body gets what
 * `setup` has left in *state as `parameter`. Each fixture has a shorthand, such as DAEMON_TEST().
 */
/* NOLINTBEGIN(bugprone-macro-parentheses): `parameter` is a declaration */
#define TEST_CASE(name, setup, teardown, parameter) \
	static void name(parameter); \
	static void run_##name(void **state) \
	{ \
		name(*state); \
	} \
	__attribute__((constructor)) static void register_##name(void) \
	{ \
		test_register(__FILE__, __LINE__, \
			      (struct CMUnitTest){ #name, run_##name, setup, teardown, NULL }); \
	} \
	static void name(__attribute__((unused)) parameter)
/* NOLINTEND(bugprone-macro-parentheses) */
#define TEST(name) TEST_CASE(name, NULL, NULL, void *no_state)
void test_register(const char *file, int line, struct CMUnitTest test);

/* What a program does that has no main() of its own: test_select(), and test_run() on all cases. */
int test_main(int argc, char **argv);
/* An argument is a pattern, such as '*storm*', that selects cases by name. */
void test_select(int argc, char **argv);
/*
 * Runs the cases whose setup is `only`, or all for NULL, and returns how many failed. Those of each
 * file are one CMocka group, with the other two as its setup and teardown.
 */
int test_run(CMFixtureFunction only, CMFixtureFunction file_setup, CMFixtureFunction file_teardown);

struct test_daemon {
	pid_t pid; /* 0 while it is not running */
	char dir[64]; /* a private temporary folder */
	char socket[96];
	char log[96]; /* its standard error */
	const char *program; /* NULL for daemon/bufpoold of this build */
	char *args[32];
};

/* Makes the folder and starts nothing. As a CMocka setup, it leaves the daemon in *state. */
int test_daemon_setup(void **state);
/*
 * Kills every child of test_fork() that is left, stops the daemon and removes the folder. It fails
 * if the daemon had crashed, or does not exit with 0 on SIGTERM.
 */
int test_daemon_teardown(void **state);

/*
 * Starts bufpoold with these options, up to a NULL, and waits until it answers. The policy is
 * $BUFPOOL_TEST_POLICY, else buddy, unless the options name one.
 */
void test_daemon_start(struct test_daemon *daemon, ...) __attribute__((sentinel));
/* Sends the signal and returns the wait status. */
int test_daemon_stop(struct test_daemon *daemon, int signal);
/* Starts it again with the same options. */
void test_daemon_restart(struct test_daemon *daemon);

#define DAEMON_TEST(name) \
	TEST_CASE(name, test_daemon_setup, test_daemon_teardown, struct test_daemon *daemon)

/* Of a file in the build's folder, such as "daemon/bufpoold". */
void test_built_path(char path[static PATH_MAX], const char *name);

bp_pool *test_connect(const struct test_daemon *daemon);
struct bp_stats test_stats(bp_pool *pool);
/* Waits until the pool has exactly this many live buffers. */
void test_await_live(bp_pool *pool, uint64_t n_buffers);

/*
 * Runs `body` in a child that dies with the calling thread and exits with body's result. What it
 * writes to standard error is shown when a child is next reaped.
 */
pid_t test_fork(int (*body)(void *argument), void *argument);
/* A body for test_fork() that runs a program. The argument is its argv, up to a NULL. */
int test_exec(void *argv);
/* Waits until this child has stopped or ended; whether it has stopped. It is not reaped. */
bool test_await_stop(pid_t pid);
/* Whether a child has exited or been killed. It is not reaped. */
bool test_has_ended(pid_t pid);
/* Reaps a child and returns its wait status. */
int test_wait(pid_t pid);
/* Reaps a child and asserts that it exited with 0. */
void test_join(pid_t pid);
/* Sends SIGKILL to a child and reaps it. */
void test_kill(pid_t pid);
/* Whether this thread or child sleeps on a futex in shared memory. */
bool test_sleeps_on_region(pid_t id);
/* Runs `body` in a thread of its own, to its end. */
void test_in_thread(void *(*body)(void *argument), void *argument);
/* Zeroed memory that forked children share. */
void *test_shared_new(size_t bytes);
/* In a child: makes a system call fail with this errno from now on. */
void test_forbid(uint32_t system_call, int error);
/* In a child: changes user and group. Unlike after setuid(), it still dies with its parent. */
void test_become(uid_t uid, gid_t gid);

/*
 * A test that runs for $BUFPOOL_TEST_TIMEOUT seconds (120; 0 for no limit) counts as hung, and its
 * program ends. The time starts again at each setup, and at this call, which is for long soaks.
 */
void test_restart_alarm(void);

/* Runs tools/bufpool on this daemon with these arguments; returns its status and all it printed. */
int test_tool(const struct test_daemon *daemon, char *output, size_t output_size, ...)
	__attribute__((sentinel));
/*
 * A sample of stat --prometheus. `series` is its name after "bufpool_" and, if it has labels beside
 * the pool's, a brace and those.
 */
uint64_t test_metric(const struct test_daemon *daemon, const char *series);
/* Asserts that `bufpool check` passes. */
void test_check(const struct test_daemon *daemon);

/* For bp_audit(). */
void test_show_fault(void *context, const char *fault);

/* $BUFPOOL_TEST_POLICY, else "buddy". */
const char *test_policy(void);
/* The positive number in an environment variable, or `otherwise` if it is not set. */
unsigned test_number(const char *variable, unsigned otherwise);
/* $BUFPOOL_TEST_SEED, else a fixed seed; printed either way. */
uint64_t test_seed(void);
uint64_t test_random(uint64_t *state);

/* A pattern that depends on the key and on the position. */
void test_fill(void *data, size_t size, uint64_t key);
bool test_verify(const void *data, size_t size, uint64_t key);
