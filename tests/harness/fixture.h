/* The usual fixture: a daemon, a connection to it, and memory that children share. */
#pragma once

#include <stdatomic.h>

#include "tests/harness/buffers.h"

/* The default pool of these tests: small, so that filling it is quick. */
#define POOL_BYTES (16 * BP_MIB)
#define CHUNK_BYTES BP_MIB
#define PAGE_BYTES (8 * BP_KIB)
#define SMALL_POOL "--size", "16M", "--max-order", "7"

/* Memory that a test shares with its children. */
struct board {
	_Atomic unsigned step;
	_Atomic uint64_t values[8];
};

struct fixture {
	struct test_daemon *daemon;
	bp_pool *pool; /* the test's own connection */
	struct board *board;
};

/* Starts nothing: the test calls fixture_start() with the options that it needs. */
int fixture_setup(void **state);
/* Starts SMALL_POOL, with four arenas and no decay that could change its figures under a test. */
int fixture_setup_started(void **state);
/* Runs `bufpool check` if the daemon is there, and ends everything. */
int fixture_teardown(void **state);

#define fixture_start(f, ...) \
	(test_daemon_start((f)->daemon, __VA_ARGS__, NULL), (f)->pool = test_connect((f)->daemon))

#define POOL_TEST(name) TEST_CASE(name, fixture_setup_started, fixture_teardown, struct fixture *f)
#define BARE_TEST(name) TEST_CASE(name, fixture_setup, fixture_teardown, struct fixture *f)

/* Processes and threads take turns by counting steps. */
void step_done(const struct fixture *f);
void step_await(const struct fixture *f, unsigned n_steps);

/* Waits until the process or thread sleeps, as it does in a call that blocks. */
void await_sleep(pid_t id);

/* Asserts that all of SMALL_POOL can be had in buffers of this size, and no more; releases them. */
void assert_whole_budget(bp_pool *pool, size_t size);
