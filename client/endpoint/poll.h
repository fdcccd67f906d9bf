/* What the library itself does with poll sets. Not installed. */
#pragma once

#include "client/endpoint/endpoint.h"

/* For closing: takes the endpoint out of its set. */
void bp_poll_forget(bp_endpoint *endpoint);

/*
 * Makes the poll set behind one descriptor of a bp_channel. The set has a single watch, which never
 * changes, and belongs to the channel rather than to the pool. The caller holds the fork lock until
 * it has stored the set where the channel's fork handler finds it.
 */
int bp_poll_new_single(bp_endpoint *endpoint, enum bp_queue_event event, bp_poll **poll);

/* Accepts NULL. */
void bp_poll_free_single(bp_poll *poll);

/* Makes the descriptor unreadable until a watch is ready. */
void bp_poll_arm(bp_poll *poll);

/* Closes both ends of the set's pipe. Safe in the child of a fork. */
void bp_poll_close_pipe(bp_poll *poll);
