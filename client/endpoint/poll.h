/* What the library itself does with poll sets. Not installed. */
#pragma once

#include "client/endpoint/endpoint.h"

/* For closing: takes the endpoint out of its set. */
void bp_poll_forget(bp_endpoint *endpoint);

/*
 * The set behind a bp_channel's descriptor. It has one watch for good, and belongs to the channel
 * rather than to the pool. The caller holds the fork lock until its fork handler can find the set.
 */
int bp_poll_new_single(bp_endpoint *endpoint, enum bp_queue_event event, bp_poll **poll);

/* Accepts NULL. */
void bp_poll_free_single(bp_poll *poll);

/* Makes the descriptor unreadable until a watch is ready. */
void bp_poll_arm(bp_poll *poll);

/* For the child of a fork. */
void bp_poll_close_pipe(bp_poll *poll);
