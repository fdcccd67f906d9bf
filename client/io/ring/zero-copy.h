/*
 * Zero-copy sends within the limit on locked memory.
 *
 * The kernel charges the whole length of an unregistered zero-copy send to RLIMIT_MEMLOCK, from its
 * start until its notification, and refuses it with -ENOMEM if that does not fit. So a large send
 * on a stream socket goes in pieces. After a refusal, the send pauses and tries again:
 *
 *   - While its socket has bytes that the peer has not acknowledged, it keeps trying. Those bytes
 *     free their locked memory once acknowledged, and this send could not overtake them anyway.
 *   - Otherwise other sockets or processes hold the locked memory, and their peers may have
 *     stalled. The ring's other sends pause to leave room for this one, but after a short time it
 *     falls back to an ordinary, copying send. Later sends that are refused then fall back at once,
 *     until the kernel accepts a piece again.
 */
#pragma once

#include "client/io/step.h"

struct bp_op;

/* The zero-copy state of a ring. */
struct bp_zero_copy {
	size_t piece_bytes; /* the most that one step sends; SIZE_MAX if there is no limit */
	/* One send is waiting for locked memory, so the others pause until this time; or 0. */
	uint64_t yield_until_ns;
	int32_t refusal; /* the last error for which a zero-copy send fell back to copying, or 0 */
	bool starved; /* a send has given up waiting for locked memory */
	bool unreported; /* the kernel does not tell whether it copied */
};

/* The zero-copy state of one send. */
struct bp_zero_copy_send {
	uint64_t give_up_ns; /* when to stop waiting for locked memory that others hold, or 0 */
	int32_t n_copied; /* pieces that the kernel accepted, and then copied */
	int32_t refusal; /* the error that made this send fall back to copying, or 0 */
	bool unreported; /* this send no longer asks the kernel to report whether it copied */
};

void bp_zero_copy_init(struct bp_zero_copy *state);

/*
 * Readies a zero-copy send's next step, and cuts it to `piece_bytes` if its memory is not
 * registered. False if the send must pause first, to leave locked memory to another.
 */
bool bp_zero_copy_prepare(bp_ring *ring, struct bp_op *op);

/*
 * Updates the send's and the ring's zero-copy state with a step's result, or with the later
 * notification that the kernel has let go of the step's buffer.
 */
void bp_zero_copy_note(bp_ring *ring, struct bp_op *op, const struct bp_step_result *result);

/* After a zero-copy step has failed: whether to pause and try again, rather than copy. */
bool bp_zero_copy_may_wait(bp_ring *ring, struct bp_op *op, int32_t error);

/*
 * After a zero-copy step has failed: prepares a retry, as an ordinary send or without asking
 * whether the kernel copied. False if the error has nothing to do with zero copy.
 */
bool bp_zero_copy_fall_back(bp_ring *ring, struct bp_op *op, int32_t error);

/* Writes into `stats` why a zero-copy send last had to copy, unless `stats->reason` is set. */
void bp_zero_copy_describe(const struct bp_zero_copy *state, struct bp_io_stats *stats);

/* Call it when any operation ends. Counts a send that asked for zero copy, but was copied. */
void bp_zero_copy_count(bp_ring *ring, const struct bp_op *op);
