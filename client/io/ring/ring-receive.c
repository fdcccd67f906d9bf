/*
 * Receive operations. They use the ring's own buffers, and the kernel picks one when bytes arrive.
 */
#include "client/io/ring/ring.h"

static void start(bp_ring *ring, struct bp_op *op)
{
	op->range = (struct iovec){ .iov_len = ring->provided.buffer_bytes };
	op->step.ranges = &op->range;
	op->step.n_ranges = 1;
	bp_op_start_action(ring, op);
}

/*
 * Refills the ring's receive buffers from the pool, and starts the receive. If the ring still has
 * no buffer, the allocation's error decides: a temporary one, such as a full pool, makes the
 * operation pause and try again, and any other fails it.
 */
static void resume(bp_ring *ring, struct bp_op *op)
{
	const int r = op->stopped ? 0 : bp_provided_refill(&ring->provided);

	if (r >= 0 || !bp_provided_is_dry(&ring->provided))
		start(ring, op);
	else if (r == -ENOMEM || r == -EDQUOT || r == -ENOSPC || r == -ENOTCONN)
		bp_op_start_pause(ring, op);
	else
		bp_op_conclude(ring, op, r);
}

/*
 * Handles -ENOBUFS, which means that the kernel found no free receive buffer.
 *
 * Retrying at once could spin. A request that sleeps in a kernel worker may have taken a buffer
 * without our knowing, and a refill does not replace that buffer. So retry at once only if the ring
 * has read some bytes since this receive's last -ENOBUFS, and otherwise pause first.
 */
static void after_running_dry(bp_ring *ring, struct bp_op *op)
{
	const bool none_came_back = op->dry_at_bytes == ring->counters.read_bytes;

	ring->counters.recv_stalls++;
	op->dry_at_bytes = ring->counters.read_bytes;
	if (none_came_back)
		bp_op_start_pause(ring, op);
	else
		resume(ring, op);
}

/*
 * Puts the filled receive buffer `id` into the completion, and flags a truncated message. A single
 * receive shows truncation by MSG_TRUNC in its msghdr. A multishot one has no msghdr, and gives the
 * message's whole length instead, which then exceeds the buffer.
 */
static void take_buffer(bp_ring *ring, struct bp_op *op, uint16_t id, size_t message_bytes)
{
	const size_t bytes = BP_MIN(message_bytes, ring->provided.buffer_bytes);

	if (bytes < message_bytes || (op->step.memory->header.msg_flags & MSG_TRUNC))
		op->report.flags |= BP_COMPLETION_TRUNCATED;
	op->report.buf = bp_provided_take(&ring->provided, id, bytes);
	bp_op_count(ring, op, bytes);
	if (!op->stopped)
		bp_provided_refill(&ring->provided);
}

static bool apply(bp_ring *ring, struct bp_op *op, const struct bp_step_result *result)
{
	const uint16_t id = (uint16_t)(result->flags >> IORING_CQE_BUFFER_SHIFT);

	if (result->value > 0)
		take_buffer(ring, op, id, (size_t)result->value);
	else if (result->flags & IORING_CQE_F_BUFFER)
		bp_provided_offer(&ring->provided, id);

	if (result->value == -ENOBUFS) {
		after_running_dry(ring, op);
		return false;
	}
	if (result->value < 0) {
		bp_op_retry_or_fail(ring, op, result->value);
		return false;
	}
	if (result->value == 0 && bp_probe_has_ended(op->step.fd)) {
		op->report.flags |= BP_COMPLETION_EOF;
		bp_op_conclude(ring, op, 0);
		return false;
	}
	bp_op_report_peer(op);
	if (!op->repeats)
		bp_op_conclude(ring, op, 0);
	else if (!(result->flags & IORING_CQE_F_MORE))
		start(ring, op);
	return op->repeats;
}

const struct bp_op_type bp_op_receive = {
	.start = start, .resume = resume, .apply = apply, .uses_provided = true
};
