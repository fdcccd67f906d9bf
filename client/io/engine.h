/*
 * An engine runs a ring's steps, which are single requests to the kernel (step.h). One engine is
 * io_uring itself; the other imitates it with plain system calls. Retries, order, timeouts and
 * ownership are left to the operations (ring/op.h), so that they are the same on both engines.
 */
#pragma once

#include "client/io/provided.h"
#include "client/io/step.h"

#define BP_ENGINE_FOR_EVER (-1)

struct bp_engine {
	/* Queues a step, and makes no system call. */
	void (*start)(struct bp_engine *engine, struct bp_step *step);
	/* Starts the queued steps, and waits up to `timeout_ns` for a result. May return early. */
	int (*run)(struct bp_engine *engine, int64_t timeout_ns);
	/* Takes one result, if there is any. */
	bool (*next)(struct bp_engine *engine, struct bp_step_result *result);
	/*
	 * Starts the queued steps without waiting, and leaves `fd` readable if any result has not
	 * been taken yet.
	 */
	void (*flush)(struct bp_engine *engine);
	/* Asks a started step to stop. The step still gives a result, which next() takes. */
	int (*cancel)(struct bp_engine *engine, struct bp_step *step);
	/* False once the program has closed the engine's `fd`, whose number may since be reused. */
	bool (*is_intact)(struct bp_engine *engine);
	/*
	 * Closes the engine's descriptors in the child of a fork; async-signal-safe. Only free()
	 * may follow.
	 */
	void (*forked)(struct bp_engine *engine);
	/*
	 * Frees the engine. If the kernel still runs some of its steps, the io_uring lives on until
	 * they end, and so does the lease in its file table.
	 */
	void (*free)(struct bp_engine *engine);

	int fd; /* readable while there is a result */
	struct io_uring *uring; /* NULL in the engine that uses plain system calls */
	bool got_ebadr;
};

/*
 * Whether the kernel has dropped a step's result. That happens if the completion queue is full and
 * the kernel cannot allocate an overflow entry. Nobody can tell which step lost its result. From
 * then on, run() gives -EBADR and does not wait.
 *
 * The kernel reports the loss with -EBADR only once, and only from a wait that submitted nothing.
 * That report is easy to miss, so this also reads the queue's overflow count.
 */
static inline bool bp_engine_has_dropped(const struct bp_engine *engine)
{
	return bp_unlikely(
		engine->got_ebadr ||
		(engine->uring && IO_URING_READ_ONCE(*engine->uring->cq.koverflow) != 0));
}

/* Each makes one kind of engine. `provided`, the ring's receive buffers, must outlive it. */
int bp_engine_new_uring(bp_pool *pool, uint32_t depth, struct bp_provided *provided,
			struct bp_engine **engine);
int bp_engine_new_syscalls(struct bp_provided *provided, struct bp_engine **engine);
