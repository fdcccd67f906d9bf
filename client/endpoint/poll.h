/* The calls on poll sets that are for the rest of the library. Not installed. */
#pragma once

#include "client/endpoint/endpoint.h"

/* Takes an endpoint that is being closed out of its poll set, if it is in one. */
void bp_poll_forget(bp_endpoint *endpoint);

/*
 * Makes the poll set behind one descriptor of bp_channel_fd(). The set watches this one event of
 * this one endpoint for life, and the channel frees it. The caller holds the fork lock until it has
 * stored the set in the channel, so that the child of a fork can find the set's pipe and close it.
 */
int bp_poll_new_single(bp_endpoint *endpoint, enum bp_queue_event event, bp_poll **poll);

/* Frees a set that bp_poll_new_single() made. Accepts NULL. */
void bp_poll_free_single(bp_poll *poll);

/* Makes the set's descriptor unreadable until one of the events that it watches is ready. */
void bp_poll_arm(bp_poll *poll);

/* Closes both ends of the set's pipe. Safe in the child of a fork. */
void bp_poll_close_pipe(bp_poll *poll);
