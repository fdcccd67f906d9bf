/* The engine that is io_uring. A step is one submission entry, and its address the user data. */
#include <poll.h>

#include "client/io/engine.h"

struct uring_engine {
	struct bp_engine engine;
	struct io_uring uring;
};

static void prepare(struct io_uring_sqe *sqe, struct bp_step *step)
{
	switch (step->kind) {
	case BP_STEP_NOTHING:
		io_uring_prep_nop(sqe);
		break;
	case BP_STEP_READ:
	case BP_STEP_WRITE:
		bp_io_prep_transfer(sqe, step->kind == BP_STEP_WRITE, step->fd, step->data,
				    step->bytes, step->offset, step->slot);
		break;
	case BP_STEP_SEND:
		io_uring_prep_send(sqe, step->fd, step->data, step->bytes, MSG_NOSIGNAL);
		break;
	case BP_STEP_SEND_ZERO_COPY:
		if (step->slot >= 0)
			io_uring_prep_send_zc_fixed(sqe, step->fd, step->data, step->bytes,
						    MSG_NOSIGNAL, 0, (unsigned)step->slot);
		else
			io_uring_prep_send_zc(sqe, step->fd, step->data, step->bytes, MSG_NOSIGNAL,
					      0);
		break;
	case BP_STEP_RECV:
	case BP_STEP_RECV_REPEAT:
		/* Length 0 stands for the length of the buffer that the kernel picks. */
		if (step->kind == BP_STEP_RECV)
			io_uring_prep_recv(sqe, step->fd, NULL, 0, 0);
		else
			io_uring_prep_recv_multishot(sqe, step->fd, NULL, 0, 0);
		sqe->flags |= IOSQE_BUFFER_SELECT;
		sqe->buf_group = BP_PROVIDED_GROUP;
		break;
	case BP_STEP_AWAIT_READABLE:
		io_uring_prep_poll_add(sqe, step->fd, POLLIN);
		break;
	case BP_STEP_AWAIT_WRITABLE:
		io_uring_prep_poll_add(sqe, step->fd, POLLOUT);
		break;
	case BP_STEP_PAUSE:
		io_uring_prep_timeout(sqe, &step->pause, 0, 0);
		break;
	}
	io_uring_sqe_set_data(sqe, step);
}

static void start(struct bp_engine *engine, struct bp_step *step)
{
	prepare(io_uring_get_sqe(engine->uring), step);
}

static int enter(struct io_uring *uring, int64_t timeout_ns)
{
	struct __kernel_timespec timeout = { .tv_sec = timeout_ns / (int64_t)BP_NS_PER_S,
					     .tv_nsec = timeout_ns % (int64_t)BP_NS_PER_S };
	struct io_uring_cqe *cqe = NULL;

	/* This makes a system call only for new entries, deferred work or overflowed results. */
	if (timeout_ns == 0 || io_uring_cq_ready(uring) > 0)
		return io_uring_submit(uring);
	if (timeout_ns == BP_ENGINE_FOR_EVER)
		return io_uring_submit_and_wait(uring, 1);
	return io_uring_submit_and_wait_timeout(uring, &cqe, 1, &timeout, NULL);
}

static int run(struct bp_engine *engine, int64_t timeout_ns)
{
	const int r = enter(engine->uring, timeout_ns);

	/* The kernel lacks memory for a request. Entries stay queued, here and on any error. */
	if (r == -EAGAIN)
		return -ENOMEM;
	/* -EBUSY asks for results to be taken first, which the caller does next. */
	return r >= 0 || r == -EINTR || r == -ETIME || r == -EBUSY ? 0 : r;
}

static bool next(struct bp_engine *engine, struct bp_step_result *result)
{
	struct io_uring_cqe *cqe = NULL;

	if (io_uring_cq_ready(engine->uring) == 0 || io_uring_peek_cqe(engine->uring, &cqe) < 0)
		return false;
	*result = (struct bp_step_result){ .step = io_uring_cqe_get_data(cqe),
					   .value = cqe->res,
					   .flags = cqe->flags };
	io_uring_cqe_seen(engine->uring, cqe);
	return true;
}

/* A failure shows again in the next run(). */
static void settle(struct bp_engine *engine)
{
	if (io_uring_sq_ready(engine->uring) > 0)
		io_uring_submit(engine->uring);
}

/* The synchronous form needs no entry, and cannot hit a later step at the same address. */
static int cancel(struct bp_engine *engine, struct bp_step *step)
{
	struct io_uring_sync_cancel_reg request = { .addr = (uintptr_t)step };
	const int r = io_uring_register_sync_cancel(engine->uring, &request);

	/* It has finished or cannot be stopped; or it was interrupted, and has not noticed yet. */
	return r >= 0 || r == -ENOENT || r == -EALREADY || r == -ETIME || r == -EINTR ? 0 : r;
}

static void forked(struct bp_engine *engine)
{
	bp_owned_fd_close(&engine->owned);
	engine->uring = NULL;
}

static void engine_free(struct bp_engine *engine)
{
	if (engine->uring) {
		engine->uring->ring_fd = bp_owned_fd_get(&engine->owned);
		io_uring_queue_exit(engine->uring);
	}
	free(BP_CONTAINER_OF(engine, struct uring_engine, engine));
}

static int equip(struct bp_engine *engine, bp_pool *pool, struct bp_provided *provided)
{
	struct io_uring_buf_reg buffers = { .ring_addr = (uintptr_t)provided->shared,
					    .ring_entries = provided->n_entries,
					    .bgid = BP_PROVIDED_GROUP };

	/* A filter may forbid any one of the three system calls, and an old kernel the cancel. */
	int r = io_uring_get_events(engine->uring);

	if (r >= 0)
		r = cancel(engine, NULL);
	if (r >= 0 && provided->shared)
		r = io_uring_register_buf_ring(engine->uring, &buffers, 0);
	if (r >= 0)
		r = bp_io_pin_lease(pool, engine->uring, BP_IO_NEW_FILE_TABLE);
	return r;
}

int bp_engine_new_uring(bp_pool *pool, uint32_t depth, struct bp_provided *provided,
			struct bp_engine **engine)
{
	struct uring_engine *made = calloc(1, sizeof(*made));

	if (!made)
		return -ENOMEM;

	/* Not SINGLE_ISSUER or DEFER_TASKRUN: any thread may use the ring next, or close it. */
	int r = io_uring_queue_init(depth, &made->uring,
				    IORING_SETUP_SUBMIT_ALL | IORING_SETUP_COOP_TASKRUN |
					    IORING_SETUP_TASKRUN_FLAG);

	if (r < 0) {
		free(made);
		return r;
	}
	made->uring.ring_fd = bp_fd_above_stdio(made->uring.ring_fd);
	made->uring.enter_ring_fd = made->uring.ring_fd;
	made->engine = (struct bp_engine){
		.start = start,
		.run = run,
		.next = next,
		.settle = settle,
		.cancel = cancel,
		.forked = forked,
		.free = engine_free,
		.fd = made->uring.ring_fd,
		.owned.fd = -1,
		.uring = &made->uring,
	};
	r = bp_owned_fd_set(&made->engine.owned, made->engine.fd, 0);
	if (r >= 0)
		r = equip(&made->engine, pool, provided);
	if (r < 0) {
		engine_free(&made->engine);
		return r;
	}
	*engine = &made->engine;
	return 0;
}
