#include "client/io/ring/zero-copy.h"

#include "client/io/ring/ring.h"

/*
 * A large zero-copy send goes in pieces of an eighth of RLIMIT_MEMLOCK. Registered buffers take up
 * to half of that limit by default, so several pieces fit into the rest. With pieces much smaller
 * than PIECE_BYTES_MIN, the send would be slower than a copy, because each piece that the kernel
 * refuses costs a pause of a millisecond or more.
 */
#define PIECES_PER_LIMIT 8U
#define PIECE_BYTES_MIN (256 * BP_KIB)

/* How long a zero-copy send waits for others to free locked memory, before it is copied instead. */
#define PATIENCE_NS (60 * BP_NS_PER_MS)

void bp_zero_copy_init(struct bp_zero_copy *state)
{
	const uint64_t limit_bytes = bp_io_memlock_limit();

	*state = (struct bp_zero_copy){
		.piece_bytes = limit_bytes == UINT64_MAX
				       ? SIZE_MAX
				       : BP_MAX(limit_bytes / PIECES_PER_LIMIT, PIECE_BYTES_MIN),
	};
}

/*
 * Shortens the step to the leading ranges that fit in `piece_bytes`, or to the start of the first
 * range if that alone is longer. A datagram is never shortened.
 */
static void cut(struct bp_op *op, size_t piece_bytes)
{
	struct bp_step *step = &op->step;
	uint32_t n = 0;

	for (size_t bytes = 0; n < step->n_ranges; n++) {
		bytes += step->ranges[n].iov_len;
		if (bytes > piece_bytes)
			break;
	}
	if (n == step->n_ranges || bp_probe_has_messages(step->fd))
		return;
	if (n == 0) {
		op->range = (struct iovec){ step->ranges->iov_base, piece_bytes };
		step->ranges = &op->range;
	}
	step->n_ranges = BP_MAX(n, 1);
}

static bool must_yield(struct bp_zero_copy *state, const struct bp_op *op)
{
	if (state->yield_until_ns && bp_now_ns() >= state->yield_until_ns)
		state->yield_until_ns = 0;
	return state->yield_until_ns && bp_probe_has_unacknowledged(op->step.fd);
}

bool bp_zero_copy_prepare(bp_ring *ring, struct bp_op *op)
{
	struct bp_zero_copy *state = &ring->zero_copy;

	/*
	 * Only a send from unregistered memory is charged to RLIMIT_MEMLOCK, and so has to wait for
	 * other sends or be split. Registered memory is locked already.
	 */
	if (ring->engine->uring && op->step.slot == BP_NO_WINDOW) {
		if (must_yield(state, op))
			return false;
		cut(op, state->piece_bytes);
	}
	op->step.reports_copy = !state->unreported && !op->zero_copy.unreported;
	return true;
}

void bp_zero_copy_note(bp_ring *ring, struct bp_op *op, const struct bp_step_result *result)
{
	struct bp_zero_copy *state = &ring->zero_copy;
	struct bp_zero_copy_send *send = &op->zero_copy;

	if (result->flags & IORING_CQE_F_NOTIF) {
		send->n_copied += ((uint32_t)result->value & IORING_NOTIF_USAGE_ZC_COPIED) != 0;
	} else if (result->value > 0) {
		if (send->give_up_ns)
			state->yield_until_ns = 0;
		send->give_up_ns = 0;
		state->starved &= op->step.slot != BP_NO_WINDOW ||
				  (size_t)result->value < state->piece_bytes / 2;
		state->unreported |= send->unreported;
	} else if (result->flags & IORING_CQE_F_MORE && op->step.reports_copy &&
		   result->value != -EINVAL) {
		/*
		 * A step that sent nothing still gets a notification, which says that the kernel
		 * copied. Subtract one now, so that this notification does not count as a copy.
		 */
		send->n_copied--;
	}
}

bool bp_zero_copy_may_wait(bp_ring *ring, struct bp_op *op, int32_t error)
{
	struct bp_zero_copy *state = &ring->zero_copy;
	struct bp_zero_copy_send *send = &op->zero_copy;
	const uint64_t now_ns = bp_now_ns();

	if (error != -ENOMEM || !ring->engine->uring || state->starved)
		return false;
	if (bp_probe_has_unacknowledged(op->step.fd))
		return true;
	if (!send->give_up_ns)
		send->give_up_ns = now_ns + PATIENCE_NS;
	state->starved = now_ns >= send->give_up_ns;
	state->yield_until_ns = state->starved ? 0 : send->give_up_ns;
	return !state->starved;
}

/*
 * Whether `error` calls for an ordinary send instead: the socket lacks zero copy, the send has too
 * many pages for it, or the pages cannot be locked.
 */
static bool rules_out_zero_copy(int32_t error)
{
	return error == -EOPNOTSUPP || error == -EMSGSIZE || error == -ENOMEM || error == -ENOBUFS;
}

bool bp_zero_copy_fall_back(bp_ring *ring, struct bp_op *op, int32_t error)
{
	/*
	 * Early releases of Linux 6.1 give -EINVAL for IORING_SEND_ZC_REPORT_USAGE, which asks
	 * whether the kernel copied. Retry without that flag.
	 */
	if (error == -EINVAL && ring->engine->uring && op->step.reports_copy) {
		op->zero_copy.unreported = true;
	} else if (rules_out_zero_copy(error)) {
		op->zero_copy.refusal = error;
		op->action = BP_STEP_SEND;
	} else {
		return false;
	}
	return true;
}

void bp_zero_copy_describe(const struct bp_zero_copy *state, struct bp_io_stats *stats)
{
	if (stats->reason != BP_IO_REASON_NONE || !state->refusal)
		return;
	stats->reason = bp_io_reason_of(state->refusal);
	stats->error = state->refusal;
}

void bp_zero_copy_count(bp_ring *ring, const struct bp_op *op)
{
	const struct bp_zero_copy_send *send = &op->zero_copy;
	struct bp_io_stats *counters = &ring->counters;

	if ((op->action != BP_STEP_SEND_ZERO_COPY && !send->refusal) || op->report.buf.size == 0)
		return;
	if (!ring->engine->uring) {
		counters->copy_reason = counters->reason;
		counters->copy_error = counters->error;
	} else if (send->refusal) {
		counters->copy_reason = bp_io_reason_of(send->refusal);
		counters->copy_error = send->refusal;
		ring->zero_copy.refusal = send->refusal;
	} else if (send->n_copied > 0) {
		counters->copy_reason = BP_IO_REASON_ROUTE;
		counters->copy_error = 0;
	} else {
		return;
	}
	counters->copied_sends++;
}
