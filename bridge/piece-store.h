/*
 * Jobs in pieces, on the server. A job's first piece is stored last, in a work queue of its own
 * that bridges of release 0.2 do not know. It stands for the job. The later pieces are in a stream
 * with no consumer, where reading one does not remove it.
 *
 *   1. The sender stores the later pieces. If it dies now, they have no job, and a sweep removes
 *      them. The pool returns the job, which is then sent under a new id.
 *   2. The sender stores the first piece, and acknowledges the job in its pool.
 *   3. A receiver takes the first piece, reads the others, and puts the job into its pool. If it
 *      dies now, the server gives the first piece to another.
 *   4. The receiver removes the later pieces. If it dies now, the next receiver finds one of them
 *      missing, and goes on from this step.
 *   5. The receiver acknowledges the first piece.
 */
#pragma once

#include "bridge/incoming.h"

/* Steps 1 and 2, under a new id. -EAGAIN after trouble; -EMSGSIZE if no piece is small enough. */
int bridge_pieces_store(struct bridge_route *route, const struct bp_msg *job, const char *caller);

/*
 * Step 3: completes a job of which `incoming` has the first piece. Fails as
 * bridge_incoming_take_piece() does, with -EAGAIN after trouble, or with -ENOENT if a piece is
 * gone.
 */
int bridge_pieces_load(struct bridge_route *route, struct bridge_incoming *incoming,
		       int timeout_ms);

/* Step 4. False after trouble. */
bool bridge_pieces_remove(struct bridge_route *route, struct bridge_id id);

/*
 * A sweep removes pieces that have had no job, and no new piece, for twice this time. So a sender
 * that has stalled for longer than this cannot trust its pieces, and starts again.
 */
#define BRIDGE_STALL_NS (10 * BP_NS_PER_S)
