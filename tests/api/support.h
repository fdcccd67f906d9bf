/* What the tests of the public calls share. The helpers work in children and threads too. */
#pragma once

#include <stdatomic.h>

#include "tests/harness/harness.h"
#include "util/util.h"

/* The default pool of these tests: small, so that filling it is quick. */
#define POOL_BYTES (16 * BP_MIB)
#define CHUNK_BYTES BP_MIB
#define PAGE_BYTES (8 * BP_KIB)
#define SMALL_POOL "--size", "16M", "--max-order", "7"

/* Long enough that only a fault makes it run out. */
#define PATIENCE_MS 30000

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

#define POOL_TEST(name) \
	cmocka_unit_test_setup_teardown(name, fixture_setup_started, fixture_teardown)
#define BARE_TEST(name) cmocka_unit_test_setup_teardown(name, fixture_setup, fixture_teardown)

/* Runs the groups, up to a NULL; an argument is a pattern that selects tests by name. */
int run_groups(int argc, char **argv, int (*const *groups)(void));

/* Processes and threads take turns by counting steps. */
void step_done(const struct fixture *f);
void step_await(const struct fixture *f, unsigned n_steps);

/* Waits until the process or thread sleeps, as it does in a call that blocks. */
void await_sleep(pid_t id);

/* A new buffer, filled with the pattern of `key`. */
struct bp_buf alloc_filled(bp_pool *pool, size_t size, uint64_t key);
bp_channel *open_channel(bp_pool *pool, const char *name, unsigned capacity);

/* A message is a buffer that holds one number. If it cannot be sent, it is released. */
bp_handle alloc_number(bp_pool *pool, uint64_t number);
int send_number(bp_pool *pool, bp_channel *channel, uint64_t number, int timeout_ms);
/* Reads a message and releases it. */
uint64_t take_number(bp_pool *pool, const struct bp_buf *buf);
uint64_t recv_number(bp_pool *pool, bp_channel *channel, int timeout_ms);

/* Many buffers, held together. */
struct hoard {
	bp_pool *pool;
	bp_handle *handles;
	size_t n;
	int error; /* what ended the gathering, or 0 */
};

/* Allocates until it has `n_max` buffers or is refused, and writes to each of their pages. */
struct hoard hoard_gather(bp_pool *pool, size_t size, size_t n_max);
void hoard_release(struct hoard *hoard);

/* Asserts that all of SMALL_POOL can be had in buffers of this size, and no more; releases them. */
void assert_whole_budget(bp_pool *pool, size_t size);
/* Leaves buffers of many sizes in the calling thread's cache, and an empty subpage of many. */
void fill_caches(bp_pool *pool);

/* Asserts that the handle names a live buffer with the pattern of `key`. */
void assert_whole(bp_pool *pool, bp_handle handle, uint64_t key);
/* How many descriptors or threads this process has: "fd" or "task". */
size_t count_own(const char *what);

/* Releases all of a hoard but every `n`th buffer, which gets the pattern of its new position. */
void thin_out(struct hoard *hoard, size_t n);

/* All that the kernel keeps for the region, metadata included. */
uint64_t resident_bytes(bp_pool *pool);
