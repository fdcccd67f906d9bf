/* Real daemons and real child processes for tests. Every call fails the running test on error. */
#pragma once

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
/* Kills the daemon and every child of test_fork() that is left, and removes the folder. */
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

bp_pool *test_connect(const struct test_daemon *daemon);
struct bp_stats test_stats(bp_pool *pool);
/* Waits until the pool has exactly this many live buffers. */
void test_await_live(bp_pool *pool, uint64_t n_buffers);

/* Runs `body` in a child that dies with this process and exits with body's result. */
pid_t test_fork(int (*body)(void *argument), void *argument);
/* Reaps a child and returns its wait status. */
int test_wait(pid_t pid);
/* Reaps a child and asserts that it exited with 0. */
void test_join(pid_t pid);
void test_kill(pid_t pid);

/* The assertion for children and threads, where CMocka's cannot be used: prints and exits 1. */
#define test_require(condition) \
	((condition) ? (void)0 : test_require_failed(#condition, __FILE__, __LINE__))
_Noreturn void test_require_failed(const char *condition, const char *file, int line);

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

/* $BUFPOOL_TEST_SEED, else a fixed seed; printed either way. */
uint64_t test_seed(void);
uint64_t test_random(uint64_t *state);

/* A pattern that depends on the key and on the position. */
void test_fill(void *data, size_t size, uint64_t key);
bool test_verify(const void *data, size_t size, uint64_t key);
