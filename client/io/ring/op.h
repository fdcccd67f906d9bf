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
	BP_OP_OVER, /* done, but for the notifications of zero-copy steps */
};

struct bp_op;

/* What differs between kinds of operation. Each call starts a step, or concludes the operation. */
struct bp_op_type {
	/* Starts the step that does the work. It may not wait. */
	void (*start)(bp_ring *ring, struct bp_op *op);
	/* Like start(), but after the operation has paused or waited for its descriptor. */
	void (*resume)(bp_ring *ring, struct bp_op *op);
	/* Applies the step's result. True if the operation goes on, but has a completion now. */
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
	struct bp_completion report; /* its completion so far; `buf.size` counts the bytes moved */

	struct bp_descriptor *descriptor; /* NULL once the operation is done with it */
	struct bp_turn turn;
	struct bp_deadline deadline;
	TAILQ_ENTRY(bp_op) same_bucket;
	struct bp_op *next_free;

	struct bp_vector *vector; /* NULL if there is a single range, in `report.buf` */
	struct bp_inflight_chain listed; /* a transfer's entries in the ring's in-flight list */
	struct iovec range; /* the bytes of the current step, unless it uses `vector` */
	size_t total_bytes;
	int64_t offset;
	uint64_t dry_at_bytes; /* the ring's read_bytes when this receive last found no buffer */
	struct bp_zero_copy_send zero_copy;
	int32_t stopped; /* -ECANCELED or -ETIMEDOUT once it was asked to stop, else 0 */
	int32_t n_notifications; /* zero-copy notifications that the kernel still owes */
	uint8_t n_stalls; /* tries in a row that got nowhere */
	uint8_t n_restarts; /* restarts in a row because the submitting thread had exited */
	bool fills; /* after a short read or write, the transfer goes on with the rest */
	bool repeats;
	bool stands_alone; /* on a datagram socket, its failure cancels no other operation */
};

/* Takes a free operation; there must be one. The caller fills it in and calls bp_op_begin(). */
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

/* For the functions of a bp_op_type: start the next step, or end the operation. */
void bp_op_start_action(bp_ring *ring, struct bp_op *op);
void bp_op_start_pause(bp_ring *ring, struct bp_op *op);
void bp_op_retry_or_fail(bp_ring *ring, struct bp_op *op, int32_t error);
void bp_op_conclude(bp_ring *ring, struct bp_op *op, int32_t error);

/* Counts a step that moved bytes. */
void bp_op_count(bp_ring *ring, struct bp_op *op, size_t bytes);

/* Puts the peer's address, if the step received one, into the completion. */
void bp_op_report_peer(struct bp_op *op);
