/*
 * An engine runs steps. One engine is io_uring itself; the other imitates it with plain system
 * calls. Retries, order, timeouts and ownership are left to the operations (ring/op.h), so that
 * they are the same on both engines.
 */
#pragma once

#include "client/io/provided.h"
#include "client/io/step.h"

#define BP_ENGINE_FOR_EVER (-1)

struct bp_engine {
	/* Queues a step, and makes no system call. */
	void (*start)(struct bp_engine *engine, struct bp_step *step);
	/* Starts what is queued, and waits at most this long for a result; it may return early. */
	int (*run)(struct bp_engine *engine, int64_t timeout_ns);
	/* Takes one result, if there is any. */
	bool (*next)(struct bp_engine *engine, struct bp_step_result *result);
	/* Starts the steps queued while results were taken; makes `fd` readable if any are left. */
	void (*flush)(struct bp_engine *engine);
	/* Asks a started step to stop. The step still gives a result, which next() takes. */
	int (*cancel)(struct bp_engine *engine, struct bp_step *step);
	/* False once the program has closed `fd`, whose number may be another file's by now. */
	bool (*is_intact)(struct bp_engine *engine);
	/* In the child of a fork; async-signal-safe. Only free() may follow. */
	void (*forked)(struct bp_engine *engine);
	/* Frees the engine. Steps that are still in the kernel keep the lease until they end. */
	void (*free)(struct bp_engine *engine);

	int fd; /* readable while there is a result */
	struct io_uring *uring; /* NULL for system calls */
	bool got_ebadr;
};

/*
 * Whether the kernel has dropped a result, as it does if the queue is full and it has no memory to
 * keep more. Nobody can tell which step the result belonged to. From then on, run() does not wait,
 * and gives -EBADR.
 *
 * The kernel itself gives -EBADR only once, and only to a wait that submitted nothing, so this also
 * reads the queue's overflow count.
 */
static inline bool bp_engine_has_dropped(const struct bp_engine *engine)
{
	return bp_unlikely(
		engine->got_ebadr ||
		(engine->uring && IO_URING_READ_ONCE(*engine->uring->cq.koverflow) != 0));
}

/* `provided` outlives the engine. */
int bp_engine_new_uring(bp_pool *pool, uint32_t depth, struct bp_provided *provided,
			struct bp_engine **engine);
int bp_engine_new_syscalls(struct bp_provided *provided, struct bp_engine **engine);
