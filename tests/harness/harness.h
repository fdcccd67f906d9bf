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
	cmocka_unit_test_setup_teardown(name, test_daemon_setup, test_daemon_teardown)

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

/* The assertion for children and threads, where CMocka's cannot be used: prints and exits 1. */
#define test_require(condition) \
	((condition) ? (void)0 : test_require_failed(#condition, __FILE__, __LINE__))
_Noreturn void test_require_failed(const char *condition, const char *file, int line);

/* Fails through CMocka on the program's main thread; anywhere else it exits with 1. */
_Noreturn void test_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Assertions that work anywhere, through test_fail(). The first two show the numbers. */
#define test_equal(actual, wanted) \
	test_equal_at((long long)(actual), (long long)(wanted), #actual, __FILE__, __LINE__)
#define test_ok(call) test_equal_at((call), 0, #call, __FILE__, __LINE__)
#define test_true(condition) \
	((condition) ? (void)0 : test_fail("%s:%d: not true: %s", __FILE__, __LINE__, #condition))

static inline void test_equal_at(long long actual, long long wanted, const char *text,
				 const char *file, int line)
{
	if (actual != wanted)
		test_fail("%s:%d: %s is %lld, not %lld", file, line, text, actual, wanted);
}

/* Asserts that `condition` comes true within a generous time; this is no measurement. */
#define test_eventually(condition) \
	do { \
		for (unsigned tries_ = 0; !(condition); tries_++) \
			test_pause(tries_, #condition); \
	} while (0)
void test_pause(unsigned tries, const char *condition);

/* Runs tools/bufpool on this daemon with these arguments; returns its status and all it printed. */
int test_tool(const struct test_daemon *daemon, char *output, size_t output_size, ...)
	__attribute__((sentinel));
/* Asserts that `bufpool check` passes. */
void test_check(const struct test_daemon *daemon);

/* For bp_audit(). */
void test_show_fault(void *context, const char *fault);

/* $BUFPOOL_TEST_SEED, else a fixed seed; printed either way. */
uint64_t test_seed(void);
uint64_t test_random(uint64_t *state);

/* A pattern that depends on the key and on the position. */
void test_fill(void *data, size_t size, uint64_t key);
bool test_verify(const void *data, size_t size, uint64_t key);
