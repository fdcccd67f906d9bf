/*
 * A pool whose daemon comes and goes. The stage plays the service manager: it keeps the region's
 * descriptor, or the backing file's name, and gives it to each new daemon.
 */
#pragma once

#include "client/core/pool.h"
#include "tests/crash/ledger.h"

/* The chunks are small, so that a few calls fill one, and the budget soon runs out. */
#define STAGE_CHUNK_BYTES (64 * BP_KIB)
#define STAGE_PATH_BYTES 128

struct stage {
	struct test_daemon *daemon;
	struct ledger *ledger;
	const char *size, *decay, *policy; /* for the daemon's options */
	char backing_file[STAGE_PATH_BYTES]; /* empty for a memfd */
	int region_fd; /* the memfd, once the first daemon has stored it */
};

/* As a CMocka setup, it leaves the stage in *state. It starts nothing. */
int stage_setup(void **state);
int stage_teardown(void **state);

/* A file in the stage's folder. */
void stage_path(const struct stage *stage, const char *name, char path[STAGE_PATH_BYTES]);

/* Starts the release build's daemon, and waits until it serves. */
void stage_start(struct stage *stage);
/* Starts it and does not wait. With `setting`, VARIABLE=VALUE, it is the one with kill points. */
void stage_launch(struct stage *stage, char *setting);
/* Fails if the daemon had ended otherwise than by SIGKILL. */
void stage_kill(struct stage *stage);

/* Tries until a daemon answers. */
bp_pool *stage_connect(const struct stage *stage);
unsigned stage_count_clients(const bp_pool *pool);
/* Waits until the daemon has swept all but this many clients. */
void stage_await_clients(bp_pool *pool, unsigned n_clients);
/* How many threads are bound to arenas. */
uint64_t stage_count_threads(const bp_pool *pool);
/* Asserts that nothing is live or damaged, and that the whole budget can be allocated. */
void stage_assert_empty(bp_pool *pool);

/* Waits until any child has ended, and leaves it to be reaped. */
pid_t stage_await_end(void);
/* Waits until this child has stopped or ended; whether it has stopped. */
bool stage_await_stop(pid_t pid);
/* Reaps a child that must have exited with 0 or died of SIGKILL; whether it was the second. */
bool stage_reap(pid_t pid);
