/* The life of one operation: which step comes next, and when it is over. */
#include "client/io/ring.h"

/* A stalled operation tries again after 1 ms, and then ever more rarely, up to every 64 ms. */
#define MAX_PAUSE_SHIFT 6

/* Readiness can be false, when another process is faster. If it stays so, waiting would spin. */
#define MAX_FALSE_WAKEUPS 3

/* A file may also give the errors of an orphaned request by itself, and every time. */
#define MAX_RESTARTS 64

/* O_DIRECT stops inside a sector only at the end of the file. */
#define SECTOR_BYTES 512U

static bool is_receive(const struct bp_op *op)
{
	return op->transfer == BP_STEP_RECV || op->transfer == BP_STEP_RECV_REPEAT;
}

static bool is_outgoing(const struct bp_op *op)
{
	return op->transfer != BP_STEP_READ && !is_receive(op);
}

/* A cancelled operation takes an empty step, so that its completion comes the usual way. */
static void start_step(bp_ring *ring, struct bp_op *op, enum bp_step_kind kind)
{
	op->step.kind = op->cancelled ? BP_STEP_NOTHING : kind;
	op->state = BP_OP_RUNNING;
	ring->engine->start(ring->engine, &op->step);
}

static void start_transfer(bp_ring *ring, struct bp_op *op)
{
	struct bp_step *step = &op->step;
	const bool positioned = op->offset != BP_IO_STREAM;

	if (!is_receive(op) && !op->cancelled) {
		step->data = (uint8_t *)op->range.data + op->moved_bytes;
		step->bytes = (uint32_t)BP_MIN(op->range.size - op->moved_bytes,
					       BP_IO_TRANSFER_MAX_BYTES);
		step->offset = positioned ? op->offset + (int64_t)op->moved_bytes : BP_IO_STREAM;
		/* A stream's transfer is never cut: it may be a datagram, or an append. */
		if (op->transfer != BP_STEP_SEND)
			step->slot = bp_windows_get(&ring->windows, step->data, &step->bytes,
						    positioned);
	}
	start_step(ring, op, op->transfer);
}

static void count_stall(struct bp_op *op)
{
	if (op->n_stalls < UINT8_MAX)
		op->n_stalls++;
}

static void start_pause(bp_ring *ring, struct bp_op *op)
{
	op->step.pause.tv_nsec = (int64_t)BP_NS_PER_MS << BP_MIN(op->n_stalls, MAX_PAUSE_SHIFT);
	count_stall(op);
	start_step(ring, op, BP_STEP_PAUSE);
}

static void start_await(bp_ring *ring, struct bp_op *op)
{
	count_stall(op);
	start_step(ring, op, is_outgoing(op) ? BP_STEP_AWAIT_WRITABLE : BP_STEP_AWAIT_READABLE);
}

/* Gives up its turn. What follows a failed write is cancelled, or the stream would have a hole. */
static void conclude(bp_ring *ring, struct bp_op *op, int32_t error)
{
	op->error = error;
	op->state = BP_OP_OVER;
	if (!op->has_turn)
		return;

	if (error < 0 && is_outgoing(op))
		for (struct bp_turn *turn = op->turn.behind; turn; turn = turn->behind)
			BP_CONTAINER_OF(turn, struct bp_op, turn)->cancelled = true;

	struct bp_turn *heir = bp_order_leave(&ring->order, &op->turn);

	if (heir)
		start_transfer(ring, BP_CONTAINER_OF(heir, struct bp_op, turn));
}

/* Receives if there is a buffer, and pauses while the pool may yet have room for one. */
static void resume_receive(bp_ring *ring, struct bp_op *op)
{
	const int r = op->cancelled ? 0 : bp_provided_refill(&ring->provided);

	if (r >= 0 || !bp_provided_is_dry(&ring->provided))
		start_transfer(ring, op);
	else if (r == -ENOMEM || r == -EDQUOT || r == -ENOSPC || r == -ENOTCONN)
		start_pause(ring, op);
	else
		conclude(ring, op, r);
}

/* A request that sleeps in a kernel worker can sit on a buffer that the provided-buffer ring counts
 * as ready. */
static void after_running_dry(bp_ring *ring, struct bp_op *op)
{
	const bool none_came_back = op->dry_at_bytes == ring->counters.read_bytes;

	ring->counters.recv_stalls++;
	op->dry_at_bytes = ring->counters.read_bytes;
	if (none_came_back)
		start_pause(ring, op);
	else
		resume_receive(ring, op);
}

static void after_waiting(bp_ring *ring, struct bp_op *op, int32_t value)
{
	if (op->cancelled)
		conclude(ring, op, -ECANCELED);
	else if (value < 0 && value != -ETIME && value != -ECANCELED)
		conclude(ring, op, value);
	else if (op->step.kind != BP_STEP_PAUSE && op->n_stalls > MAX_FALSE_WAKEUPS)
		start_pause(ring, op);
	else if (is_receive(op))
		resume_receive(ring, op);
	else
		start_transfer(ring, op);
}

/* The socket has no zero-copy send, or not for so many pages, or they cannot be locked. */
static bool rules_out_zero_copy(int32_t error)
{
	return error == -EOPNOTSUPP || error == -EMSGSIZE || error == -ENOMEM || error == -ENOBUFS;
}

/*
 * A request belongs to the thread that submitted it. Once that has exited, the kernel fails it in
 * place of the next attempt: with EFAULT if it waited for a file's pages, else with ECANCELED.
 */
static bool may_be_orphaned(const bp_ring *ring, const struct bp_op *op, int32_t error)
{
	const bool on_file = op->transfer == BP_STEP_READ || op->transfer == BP_STEP_WRITE;

	return ring->engine->uring &&
	       (error == -ECANCELED ? !op->cancelled : error == -EFAULT && on_file);
}

static void after_failure(bp_ring *ring, struct bp_op *op, int32_t error)
{
	if (error == -EINTR) {
		start_transfer(ring, op);
	} else if (may_be_orphaned(ring, op, error) && op->n_restarts < MAX_RESTARTS) {
		op->n_restarts++;
		start_transfer(ring, op);
	} else if (error == -EAGAIN) {
		start_await(ring, op);
	} else if (error == -ENOBUFS && is_receive(op)) {
		after_running_dry(ring, op);
	} else if (op->transfer == BP_STEP_SEND_ZERO_COPY && rules_out_zero_copy(error)) {
		op->transfer = BP_STEP_SEND;
		start_transfer(ring, op);
	} else if (error == -EINVAL && op->transfer == BP_STEP_READ && op->offset != BP_IO_STREAM &&
		   op->moved_bytes % SECTOR_BYTES != 0) {
		/* Some file systems check the alignment before they check for the end. */
		op->at_end = true;
		conclude(ring, op, 0);
	} else {
		conclude(ring, op, error);
	}
}

static void count_transfer(bp_ring *ring, struct bp_op *op, int32_t bytes)
{
	struct bp_io_stats *counters = &ring->counters;

	if (op->step.slot != BP_NO_WINDOW)
		counters->fixed_transfers++;
	else if (ring->engine->uring)
		counters->unregistered_transfers++;
	else
		counters->syscall_transfers++;
	if (op->transfer == BP_STEP_SEND_ZERO_COPY && ring->engine->uring)
		counters->zero_copy_transfers++;
	if (is_outgoing(op))
		counters->written_bytes += (uint64_t)bytes;
	else
		counters->read_bytes += (uint64_t)bytes;
	op->n_stalls = 0;
	op->n_restarts = 0;
}

static void after_transfer(bp_ring *ring, struct bp_op *op, const struct bp_step_result *result)
{
	if (result->value > 0)
		count_transfer(ring, op, result->value);
	bp_windows_put(&ring->windows, op->step.slot);
	op->step.slot = BP_NO_WINDOW;
	if (result->flags & IORING_CQE_F_MORE)
		op->n_notifications++;

	if (bp_unlikely(result->value < 0)) {
		after_failure(ring, op, result->value);
	} else if (result->value == 0) {
		op->at_end = !is_outgoing(op);
		conclude(ring, op, op->at_end ? 0 : -EIO);
	} else {
		op->moved_bytes += (size_t)result->value;
		if (op->fills && op->moved_bytes < op->range.size)
			start_transfer(ring, op);
		else
			conclude(ring, op, 0);
	}
}

/* Returns the buffer that came, or one with handle 0. */
static struct bp_buf after_receive(bp_ring *ring, struct bp_op *op,
				   const struct bp_step_result *result)
{
	const uint16_t id = (uint16_t)(result->flags >> IORING_CQE_BUFFER_SHIFT);

	if (result->value <= 0) {
		if (result->flags & IORING_CQE_F_BUFFER)
			bp_provided_offer(&ring->provided, id);
		op->at_end = result->value == 0;
		if (op->at_end)
			conclude(ring, op, 0);
		else
			after_failure(ring, op, result->value);
		return (struct bp_buf){ 0 };
	}

	const struct bp_buf received = bp_provided_take(&ring->provided, id, (size_t)result->value);

	count_transfer(ring, op, result->value);
	if (!op->cancelled)
		bp_provided_refill(&ring->provided);
	if (op->transfer == BP_STEP_RECV)
		conclude(ring, op, 0);
	else if (!(result->flags & IORING_CQE_F_MORE))
		start_transfer(ring, op);
	return received;
}

static void end(bp_ring *ring, struct bp_op *op)
{
	if (op->range.handle)
		bp_release(ring->pool, op->range.handle);
	op->state = BP_OP_FREE;
	op->next_free = ring->free_ops;
	ring->free_ops = op;
	ring->counters.n_unfinished--;
}

void bp_op_begin(bp_ring *ring, struct bp_op *op)
{
	ring->counters.n_unfinished++;
	op->step.slot = BP_NO_WINDOW;
	op->state = BP_OP_IN_LINE;
	op->has_turn = op->offset == BP_IO_STREAM;
	if (!op->has_turn || bp_order_join(&ring->order, &op->turn, op->step.fd, is_outgoing(op)))
		start_transfer(ring, op);
}

bool bp_op_advance(bp_ring *ring, const struct bp_step_result *result,
		   struct bp_completion *completion)
{
	struct bp_op *op = BP_CONTAINER_OF(result->step, struct bp_op, step);
	struct bp_buf buf = op->range;

	if (result->flags & IORING_CQE_F_NOTIF)
		op->n_notifications--;
	else if (op->step.kind != op->transfer)
		after_waiting(ring, op, result->value);
	else if (is_receive(op))
		buf = after_receive(ring, op, result);
	else
		after_transfer(ring, op, result);

	if (op->state != BP_OP_OVER || op->n_notifications > 0) {
		if (!is_receive(op) || !buf.handle)
			return false;
		*completion = (struct bp_completion){ .tag = op->tag,
						      .buf = buf,
						      .flags = BP_COMPLETION_MORE };
		return true;
	}
	if (!is_receive(op))
		buf.size = op->moved_bytes;
	*completion = (struct bp_completion){ .tag = op->tag,
					      .buf = buf,
					      .error = op->error,
					      .flags = op->at_end ? BP_COMPLETION_EOF : 0 };
	end(ring, op);
	return true;
}

int bp_op_cancel(bp_ring *ring, struct bp_op *op)
{
	op->cancelled = true;
	if (op->state == BP_OP_RUNNING)
		return ring->engine->cancel(ring->engine, &op->step);
	if (op->state == BP_OP_IN_LINE) {
		bp_order_leave(&ring->order, &op->turn);
		op->has_turn = false;
		start_step(ring, op, BP_STEP_NOTHING);
	}
	return 0;
}
