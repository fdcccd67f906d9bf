/*
 * An engine runs steps: single requests, each with the meaning that io_uring gives it. One engine
 * is io_uring itself; the other imitates it with plain system calls. Retries, order and ownership
 * are the business of the operations above, so that they are the same on both.
 */
#pragma once

#include <sys/queue.h>

#include "client/core/ownedfd.h"
#include "client/io/provided.h"

enum bp_step_kind {
	BP_STEP_NOTHING,
	BP_STEP_READ,
	BP_STEP_WRITE,
	BP_STEP_SEND,
	BP_STEP_SEND_ZERO_COPY,
	BP_STEP_RECV,
	BP_STEP_RECV_REPEAT,
	BP_STEP_AWAIT_READABLE,
	BP_STEP_AWAIT_WRITABLE,
	BP_STEP_PAUSE,
};

struct bp_step;

struct bp_step_result {
	struct bp_step *step;
	int32_t value; /* a count or a negative errno */
	uint32_t flags; /* IORING_CQE_F_* */
};

struct bp_step {
	enum bp_step_kind kind;
	int fd;
	void *data;
	uint32_t bytes;
	int slot; /* of the buffer table, or negative */
	int64_t offset;
	struct __kernel_timespec pause; /* below a second */

	/* The rest belongs to the engine of system calls. */
	TAILQ_ENTRY(bp_step) link;
	struct bp_step_result result;
	bool asleep;
};

#define BP_ENGINE_FOR_EVER (-1)

struct bp_engine {
	/* Queues a step. There is room for as many as the ring is deep. */
	void (*start)(struct bp_engine *engine, struct bp_step *step);
	/* Starts what is queued, and waits at most this long for a result; it may return early. */
	int (*run)(struct bp_engine *engine, int64_t timeout_ns);
	/* Takes one result, if there is any. */
	bool (*next)(struct bp_engine *engine, struct bp_step_result *result);
	/* Starts what was queued while results were taken, and brings `fd` up to date. */
	void (*settle)(struct bp_engine *engine);
	/* Hurries a step that has started towards its result. */
	int (*cancel)(struct bp_engine *engine, struct bp_step *step);
	/* In the child of a fork; async-signal-safe. Only free() may follow. */
	void (*forked)(struct bp_engine *engine);
	/* Steps that are still in the kernel keep the lease until they end. */
	void (*free)(struct bp_engine *engine);

	int fd; /* readable while there is a result */
	struct bp_owned_fd owned; /* the same, checked before it is closed */
	struct io_uring *uring; /* NULL for system calls */
};

/* `provided-buffer ring` outlives the engine. */
int bp_engine_new_uring(bp_pool *pool, uint32_t depth, struct bp_provided *provided,
			struct bp_engine **engine);
int bp_engine_new_syscalls(struct bp_provided *provided, struct bp_engine **engine);
