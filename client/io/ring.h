/*
 * A ring and its operations.
 *
 * An operation is what the caller asked for. It runs as a series of steps, one at a time, until it
 * has moved its bytes, failed or been cancelled. It ends once the kernel has also sent the
 * notification of each zero-copy step, and only then drops its reference to the buffer.
 */
#pragma once

#include "client/io/engine.h"
#include "client/io/order.h"
#include "client/io/windows.h"

enum bp_op_state {
	BP_OP_FREE,
	BP_OP_IN_LINE, /* behind another on its stream */
	BP_OP_RUNNING, /* the engine has its step */
	BP_OP_OVER, /* only notifications are to come */
};

struct bp_op {
	struct bp_step step;
	struct bp_turn turn;
	struct bp_op *next_free;
	enum bp_op_state state;
	enum bp_step_kind transfer; /* the step that moves its bytes */
	struct bp_buf range; /* handle 0 for a receive */
	int64_t offset;
	uint64_t tag;
	size_t moved_bytes;
	uint64_t dry_at_bytes; /* what the ring had read when this receive last found no buffer */
	int32_t error;
	int32_t n_notifications; /* promised, and not yet seen */
	uint8_t n_stalls; /* tries in a row that moved nothing */
	uint8_t n_restarts; /* in a row, because the submitting thread had exited */
	bool has_turn;
	bool fills; /* goes on after a short transfer */
	bool at_end;
	bool cancelled;
};

struct bp_ring {
	struct bp_attachment attachment;
	bp_pool *pool; /* NULL once bp_close() has overtaken a lingering ring */
	struct bp_engine *engine;
	struct bp_op *ops;
	struct bp_op *free_ops;
	uint32_t depth;
	bool inherited; /* across a fork */
	bool lingering; /* closed, and owned by its thread */
	struct bp_order order;
	struct bp_windows windows;
	struct bp_provided provided;
	struct bp_io_stats counters; /* with the reason for having no io_uring */
};

/* Starts an operation that the caller has taken from the free ones and filled in. */
void bp_op_begin(bp_ring *ring, struct bp_op *op);

/* Applies a step's result; true if that gave a completion. */
bool bp_op_advance(bp_ring *ring, const struct bp_step_result *result,
		   struct bp_completion *completion);

/* Its step, if it has one, must have been submitted. */
int bp_op_cancel(bp_ring *ring, struct bp_op *op);

/* Frees a ring in any state, and drops no reference. */
void bp_ring_free(bp_ring *ring);

/* The `stop` and `close` of its attachment. */
void bp_ring_on_pool_stop(struct bp_attachment *attachment);
void bp_ring_on_pool_close(struct bp_attachment *attachment);
