/*
 * A pool whose daemon comes and goes. The fixture plays the service manager: it keeps the region's
 * descriptor, or the backing file's name, and gives it to each new daemon.
 */
#pragma once

#include "client/core/pool.h"
#include "tests/harness/harness.h"

/* The chunks are small, so that a few calls fill one, and the budget soon runs out. */
#define FIXTURE_PAGE_BYTES (4 * BP_KIB)
#define FIXTURE_CHUNK_BYTES (64 * BP_KIB)

struct fixture {
	struct test_daemon *daemon;
	void *record; /* of fixture_new_record() */
	size_t record_bytes;
	int record_fd; /* for programs that are run; it is not closed on exec */
	const char *size, *arenas, *decay, *policy; /* for the daemon's options */
	char backing_file[128]; /* empty for a memfd */
	int region_fd; /* the memfd, once the first daemon has stored it */
};

/* As a CMocka setup, it leaves the fixture in *state. It starts nothing. */
int kill_setup(void **state);
int kill_teardown(void **state);

#define KILL_TEST(name) TEST_CASE(name, kill_setup, kill_teardown, struct fixture *fixture)

/* Zeroed, shared memory, in which a workload notes what it does. It replaces the last record. */
void *fixture_new_record(struct fixture *fixture, size_t bytes);

/* Makes the daemons keep the region in a file, and not in a memfd. */
void fixture_use_backing_file(struct fixture *fixture);

/* Starts the release build's daemon, and waits until it serves. */
void fixture_start(struct fixture *fixture);
/* Starts it and does not wait. With `setting`, VARIABLE=VALUE, it is the one with kill points. */
void fixture_launch(struct fixture *fixture, char *setting);
/* Fails if the daemon had ended otherwise than by SIGKILL. */
void fixture_kill(struct fixture *fixture);

/* Tries until a daemon answers. */
bp_pool *fixture_connect(const struct fixture *fixture);
unsigned fixture_count_clients(const bp_pool *pool);
/* Waits until the daemon has swept all but this many clients. */
void fixture_await_clients(bp_pool *pool, unsigned n_clients);
/* How many threads are bound to arenas. */
uint64_t fixture_count_threads(const bp_pool *pool);
/* Asserts that nothing is live or damaged, and that the whole budget can be allocated. */
void fixture_assert_empty(bp_pool *pool);

/* Whether a child is stopped. It does not wait. */
bool fixture_has_stopped(pid_t pid);
/* Waits until any child has ended, and leaves it to be reaped. */
pid_t fixture_await_end(void);
/* Reaps a child that must have exited with 0 or died of SIGKILL; whether it was the second. */
bool fixture_reap(pid_t pid);
