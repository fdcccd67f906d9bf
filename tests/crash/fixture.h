/*
 * A pool whose daemon comes and goes. The fixture plays the service manager: it keeps the region's
 * descriptor, or the backing file's name, and gives it to each new daemon.
 */
#pragma once

#include "client/core/pool.h"
#include "tests/crash/ledger.h"

/* The chunks are small, so that a few calls fill one, and the budget soon runs out. */
#define FIXTURE_PAGE_BYTES (4 * BP_KIB)
#define FIXTURE_CHUNK_BYTES (64 * BP_KIB)
#define FIXTURE_PATH_BYTES 128

struct fixture {
	struct test_daemon *daemon;
	struct ledger *ledger;
	int ledger_fd; /* for programs that are run; it is not closed on exec */
	const char *size, *decay, *policy; /* for the daemon's options */
	char backing_file[FIXTURE_PATH_BYTES]; /* empty for a memfd */
	int region_fd; /* the memfd, once the first daemon has stored it */
};

/* As a CMocka setup, it leaves the fixture in *state. It starts nothing. */
int fixture_setup(void **state);
int fixture_teardown(void **state);

/* A file in the fixture's folder. */
void fixture_path(const struct fixture *fixture, const char *name, char path[FIXTURE_PATH_BYTES]);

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

/* Waits until any child has ended, and leaves it to be reaped. */
pid_t fixture_await_end(void);
/* Waits until this child has stopped or ended; whether it has stopped. */
bool fixture_await_stop(pid_t pid);
/* Reaps a child that must have exited with 0 or died of SIGKILL; whether it was the second. */
bool fixture_reap(pid_t pid);

/* For a storm's victims. The kill comes from a timer, so it lands however busy the machine is. */
void fixture_die_in(uint64_t ns);
/* Runs "$BUFPOOL_TEST_OLD_VICTIM SOCKET FD SEED LIFE_NS", and returns only if that fails. */
int fixture_exec_old_victim(const struct fixture *fixture, int fd, uint64_t seed, uint64_t life_ns);
