/*
 * Zero-copy sends within the limit on locked memory.
 *
 * The kernel charges the whole length of an unregistered zero-copy send to RLIMIT_MEMLOCK, from its
 * start until its notification, and refuses it with -ENOMEM if that does not fit. So a large send
 * on a stream socket goes in pieces. After a refusal, the send pauses and tries again:
 *
 *   - While its socket has bytes that the peer has not acknowledged, it does so without a limit.
 *     Their charges are about to end, and this send could not overtake them anyway.
 *   - Otherwise other sockets or processes hold the memory, and their peers may have stalled. The
 *     ring's other sends yield to this one, but after a short time it is copied. Later sends are
 *     then copied without that wait, until the kernel takes a piece again.
 */
#pragma once

#include "client/io/step.h"

struct bp_op;

/* The zero-copy state of a ring. */
struct bp_zero_copy {
	size_t piece_bytes; /* the most that one step sends; SIZE_MAX if there is no limit */
	uint64_t yield_until_ns; /* until then other sends yield to one that waits for room; or 0 */
	int32_t refusal; /* the last error that made a send an ordinary one, or 0 */
	bool starved; /* a send has given up waiting for locked memory */
	bool unreported; /* the kernel does not tell whether it copied */
};

/* The zero-copy state of one send. */
struct bp_zero_copy_send {
	uint64_t give_up_ns; /* when to stop waiting for locked memory that others hold, or 0 */
	int32_t n_copied; /* pieces that the kernel accepted, and then copied */
	int32_t refusal; /* the error after which it became an ordinary send, or 0 */
	bool unreported; /* it has stopped asking whether the kernel copied */
};

void bp_zero_copy_init(struct bp_zero_copy *state);

/* Shortens the operation's next step to one piece. False if the send must pause first. */
bool bp_zero_copy_prepare(bp_ring *ring, struct bp_op *op);

/* Takes note of the result of a zero-copy step, or of its notification. */
void bp_zero_copy_note(bp_ring *ring, struct bp_op *op, const struct bp_step_result *result);

/* After a zero-copy step has failed: whether to pause and try again, rather than copy. */
bool bp_zero_copy_may_wait(bp_ring *ring, struct bp_op *op, int32_t error);

/*
 * After a zero-copy step has failed: prepares a retry, as an ordinary send or without asking
 * whether the kernel copied. False if the error has nothing to do with zero copy.
 */
bool bp_zero_copy_fall_back(bp_ring *ring, struct bp_op *op, int32_t error);

/* Reports the last refusal of a zero-copy send in `stats`, unless that has a reason already. */
void bp_zero_copy_describe(const struct bp_zero_copy *state, struct bp_io_stats *stats);

/* Call it when any operation ends. Counts a send that asked for zero copy, but was copied. */
void bp_zero_copy_count(bp_ring *ring, const struct bp_op *op);
