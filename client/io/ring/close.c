/*
 * Closing a ring, without releasing a buffer that the kernel still uses.
 *
 * Cancelling ends every request in bounded time. But the kernel keeps the buffer of a zero-copy
 * send until it posts a notification, which comes only when the peer has taken the bytes: perhaps
 * never. So a closed ring that still expects a notification lingers: a thread of its own waits for
 * it, and then frees the ring.
 *
 * If bp_close() comes first, the ring is freed without releasing those buffers, and the lease stays
 * in the io_uring's file table. The kernel ends the lease after the notification, and the daemon
 * then sweeps the buffers. The lingering thread and bp_close() exclude each other with the fork
 * lock.
 *
 * If the kernel has dropped a result (bp_engine_has_dropped()), an operation may never be seen to
 * end. The close then waits for nothing, and leaves the buffers of unfinished operations to the
 * sweep in the same way.
 */
#include <poll.h>
#include <pthread.h>
#include <sys/mman.h>

#include "client/io/ring/ring.h"
#include "client/process/thread.h"

#define RECANCEL_NS (100 * (int64_t)BP_NS_PER_MS)

/* How often the thread that waits for a closed ring's zero-copy sends checks for bp_close(). */
#define LINGER_POLL_MS 100

static void free_ops(bp_ring *ring)
{
	for (uint32_t i = 0; i < ring->depth; i++)
		free(ring->ops[i].vector);
	/* Leak this mapping if a request could not be stopped: the kernel may still write to it. */
	if (ring->step_memories && (ring->inherited || !ring->engine || ring->stopped))
		munmap(ring->step_memories, ring->depth * sizeof(*ring->step_memories));
	free(ring->by_tag);
	free(ring->ops);
}

static void free_parts(bp_ring *ring)
{
	free_ops(ring);
	if (ring->engine)
		ring->engine->free(ring->engine);
	bp_windows_fini(&ring->windows);
	bp_provided_fini(&ring->provided);
	bp_inflight_list_fini(&ring->inflight);
	bp_descriptors_fini(&ring->descriptors);
	bp_deadlines_fini(&ring->deadlines);
}

void bp_ring_free(bp_ring *ring)
{
	free_parts(ring);
	free(ring);
}

/*
 * Takes all pending results and throws their completions away, releasing any received buffer and
 * closing any accepted socket. Returns whether there was any result.
 */
static bool discard_results(bp_ring *ring)
{
	BP_NO_CANCEL();
	struct bp_step_result result;
	bool any = false;

	while (ring->engine->next(ring->engine, &result)) {
		struct bp_completion completion;

		any = true;
		if (!bp_ring_apply(ring, &result, &completion))
			continue;

		const struct bp_op *op = BP_CONTAINER_OF(result.step, struct bp_op, step);

		if (op->type->uses_provided && completion.buf.handle)
			bp_release(ring->pool, completion.buf.handle);
		if (op->action == BP_STEP_ACCEPT)
			bp_closep(&completion.value);
	}
	return any;
}

/* Asks every running or waiting operation to stop. Returns their number, or a negative errno. */
static int cancel_all(bp_ring *ring)
{
	int n_active = 0;

	for (uint32_t i = 0; i < ring->depth; i++) {
		struct bp_op *op = &ring->ops[i];

		if (op->state == BP_OP_FREE || op->state == BP_OP_OVER)
			continue;

		const int r = bp_op_stop(ring, op, -ECANCELED);

		if (r < 0)
			return r;
		n_active++;
	}
	return n_active;
}

/*
 * Submits the queued steps, unless the program has closed the ring's descriptor. Its number may
 * belong to another io_uring by now, which we must not enter.
 */
static int submit_if_ours(bp_ring *ring)
{
	if (!ring->engine->is_intact(ring->engine))
		return -EBADF;
	return ring->engine->run(ring->engine, 0);
}

static bool is_receiving(const bp_ring *ring)
{
	for (uint32_t i = 0; i < ring->depth; i++)
		if (ring->ops[i].state != BP_OP_FREE && ring->ops[i].type->uses_provided)
			return true;
	return false;
}

/*
 * Stops a ring after the kernel has dropped one of its results. Waiting for the operations could
 * then hang. So this cancels them all, and takes only the results that come at once. Returns 0 if
 * no operation is left, else -EBADR.
 */
static int salvage(bp_ring *ring)
{
	do {
		cancel_all(ring);
		ring->engine->run(ring->engine, 0);
	} while (discard_results(ring));

	/* Release the ring's receive buffers, unless an unfinished receive may still fill one. */
	if (!is_receiving(ring))
		bp_provided_release(&ring->provided);
	return ring->counters.n_unfinished == 0 ? 0 : -EBADR;
}

/* Cancels every operation, and waits until only zero-copy notifications are outstanding. */
static int stop_steps(bp_ring *ring)
{
	int r = submit_if_ours(ring);

	while (r >= 0 && (r = cancel_all(ring)) > 0) {
		r = ring->engine->run(ring->engine, RECANCEL_NS);
		discard_results(ring);
	}
	if (r >= 0)
		discard_results(ring);
	else if (r == -EBADR)
		r = salvage(ring);
	ring->stopped = r >= 0;
	return r;
}

/*
 * Unregisters the ring's memory and takes the lease out of its file table, without waiting for the
 * kernel to free the io_uring. No request may be left in the kernel.
 */
static void unpin(bp_ring *ring)
{
	bp_windows_unregister(&ring->windows);
	if (ring->engine->uring)
		bp_io_drop_lease(ring->engine->uring, BP_IO_NEW_FILE_TABLE, &ring->inflight);
}

/* Detaches the ring from its pool, and frees everything but the bp_ring itself. */
static void dismantle(bp_ring *ring)
{
	bp_fork_block();
	bp_pool_detach(ring->pool, &ring->attachment);
	free_parts(ring);
	ring->pool = NULL;
	bp_fork_unblock();
}

/*
 * Takes the zero-copy notifications that have come for a closed ring, and dismantles the ring after
 * the last. Returns the descriptor on which to wait for more, or -1 once the ring is dismantled.
 * Call it under bp_fork_block().
 */
static int collect_notifications(bp_ring *ring)
{
	if (!ring->pool)
		return -1;

	const int r = submit_if_ours(ring);

	discard_results(ring);
	if (r >= 0 && ring->counters.n_unfinished > 0)
		return ring->engine->fd;
	if (r >= 0)
		unpin(ring);
	dismantle(ring);
	return -1;
}

static void *linger(void *argument)
{
	bp_ring *ring = argument;

	for (;;) {
		bp_fork_block();
		struct pollfd watch = { .fd = collect_notifications(ring), .events = POLLIN };

		bp_fork_unblock();
		if (watch.fd < 0)
			break;
		poll(&watch, 1, LINGER_POLL_MS);
	}
	free(ring);
	return NULL;
}

/*
 * Starts a thread that frees the closed ring once its zero-copy sends have ended. If the thread
 * cannot start, the ring and its buffers stay until bp_close().
 */
static void start_lingering(bp_ring *ring)
{
	pthread_t thread;

	bp_fork_block();
	ring->attachment.stop = NULL;
	ring->lingering = bp_thread_start(&thread, linger, ring) == 0;
	if (ring->lingering)
		pthread_detach(thread);
	bp_fork_unblock();
}

static void close_ring(bp_ring *ring, bool may_linger)
{
	/* If stopping fails, the kernel may still use the buffers, so keep their references. */
	if (!ring->inherited && stop_steps(ring) >= 0) {
		bp_provided_release(&ring->provided);
		if (ring->counters.n_unfinished == 0) {
			unpin(ring);
		} else if (may_linger) {
			start_lingering(ring);
			return;
		}
	}
	dismantle(ring);
	free(ring);
}

void bp_ring_close(bp_ring *ring)
{
	if (ring)
		close_ring(ring, true);
}

/*
 * Stops the ring's operations. bp_close() calls this before it takes the fork lock, so this may
 * wait. Errors are ignored here: bp_ring_on_pool_close() runs next, and handles the same errors.
 */
void bp_ring_on_pool_stop(struct bp_attachment *attachment)
{
	bp_ring *ring = BP_CONTAINER_OF(attachment, bp_ring, attachment);

	if (!ring->inherited)
		stop_steps(ring);
}

void bp_ring_on_pool_close(struct bp_attachment *attachment)
{
	bp_ring *ring = BP_CONTAINER_OF(attachment, bp_ring, attachment);

	if (ring->lingering && !ring->inherited)
		dismantle(ring);
	else
		close_ring(ring, false);
}
