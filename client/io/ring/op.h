/*
 * An operation is what the caller asked for. It waits for its turn on the descriptor, and then runs
 * as a series of steps, one at a time, until it is done, has failed or is stopped. It ends once the
 * kernel has also sent the notification of each zero-copy step, and only then drops its references.
 */
#pragma once

#include "client/io/ring/deadlines.h"
#include "client/io/ring/descriptors.h"
#include "client/io/ring/vector.h"
#include "client/io/ring/zero-copy.h"

enum bp_op_state {
	BP_OP_FREE,
	BP_OP_IN_LINE, /* behind another on its descriptor */
	BP_OP_RUNNING, /* the engine has its step */
	BP_OP_OVER, /* only notifications are to come */
};

struct bp_op;

/* What differs between kinds of operation. Each call starts a step, or concludes the operation. */
struct bp_op_type {
	/* Starts the step that does the work. It may not wait. */
	void (*start)(bp_ring *ring, struct bp_op *op);
	/* The same, after the operation has slept. */
	void (*resume)(bp_ring *ring, struct bp_op *op);
	/* Applies that step's result. True if it goes on, but has a `report` to give now. */
	bool (*apply)(bp_ring *ring, struct bp_op *op, const struct bp_step_result *result);
	bool retains; /* it holds a reference to each of the caller's ranges */
	bool uses_provided; /* it receives into the ring's own buffers */
};

extern const struct bp_op_type bp_op_transfer; /* moves the bytes of the caller's ranges */
extern const struct bp_op_type bp_op_receive; /* into the ring's own buffers */
extern const struct bp_op_type bp_op_control; /* moves no bytes */

struct bp_op {
	const struct bp_op_type *type;
	enum bp_op_state state;
	enum bp_step_kind action; /* the step that does its work */
	struct bp_step step;
	struct bp_completion report; /* so far; a transfer counts its bytes in `buf.size` */

	struct bp_descriptor *descriptor; /* NULL once it has no more to do with it */
	struct bp_turn turn;
	struct bp_deadline deadline;
	TAILQ_ENTRY(bp_op) same_bucket;
	struct bp_op *next_free;

	struct bp_vector *vector; /* NULL for the one range of `report.buf` */
	struct bp_inflight_chain listed; /* a transfer's buffers */
	struct iovec range; /* what the step covers, unless that is ranges of the vector */
	size_t total_bytes;
	int64_t offset;
	uint64_t dry_at_bytes; /* what the ring had read when this receive last found no buffer */
	struct bp_zero_copy_send zero_copy;
	int32_t stopped; /* -ECANCELED or -ETIMEDOUT once it was asked to stop, else 0 */
	int32_t n_notifications; /* promised, and not yet seen */
	uint8_t n_stalls; /* tries in a row that got nowhere */
	uint8_t n_restarts; /* in a row, because the submitting thread had exited */
	bool fills; /* a transfer goes on after a short step */
	bool repeats;
	bool stands_alone; /* on a datagram socket, its failure cancels no other */
};

/* Takes a free operation, of which there must be one, for the caller to fill in and begin. */
struct bp_op *bp_op_new(bp_ring *ring, const struct bp_op_type *type, enum bp_step_kind action,
			int fd, uint64_t tag);
void bp_op_begin(bp_ring *ring, struct bp_op *op, enum bp_line line);

/* Applies the result of an operation's step; true if that gave a completion. */
bool bp_op_advance(bp_ring *ring, const struct bp_step_result *result,
		   struct bp_completion *completion);

/* Asks an operation to complete with `reason`. It does so in a later bp_op_advance(). */
int bp_op_stop(bp_ring *ring, struct bp_op *op, int32_t reason);

/* Cancels every operation in one line of a descriptor. */
int bp_op_cancel_line(bp_ring *ring, struct bp_descriptor *descriptor, enum bp_line line);

/* For the types: the ways in which an operation goes on. */
void bp_op_start_action(bp_ring *ring, struct bp_op *op);
void bp_op_start_pause(bp_ring *ring, struct bp_op *op);
void bp_op_retry_or_fail(bp_ring *ring, struct bp_op *op, int32_t error);
void bp_op_conclude(bp_ring *ring, struct bp_op *op, int32_t error);

/* Counts a step that moved bytes. */
void bp_op_count(bp_ring *ring, struct bp_op *op, size_t bytes);

/* Puts the address that the step got, if it got one, into the report. */
void bp_op_report_peer(struct bp_op *op);
