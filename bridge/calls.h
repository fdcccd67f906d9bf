/*
 * The worker's side of requests that cross. The bridge calls this pool's workers in the remote
 * caller's place. A request stays unacknowledged on the server until the caller's bridge has the
 * reply, so if this bridge dies, another makes the call again.
 */
#pragma once

#include "bridge/route.h"

/* What it takes to end a job on the server. */
struct bridge_receipt {
	const char *ack_subject;
	bool has_pieces;
	struct bridge_id id; /* of those pieces */
};

/* Removes the job from the server. If that fails, the server offers the job again. */
void bridge_receipt_acknowledge(struct bridge_route *route, const struct bridge_receipt *receipt);

/* Sets up `route->calls`, and frees it, which hands the open requests back to the server. */
int bridge_calls_open(struct bridge_route *route);
void bridge_calls_close(struct bridge_route *route);

/* Sends a request as bp_request_send() does, without waiting. On success, it ends the job later. */
int bridge_calls_start(struct bridge_route *route, const struct bp_msg *request,
		       struct bridge_id caller, const struct bridge_receipt *receipt);

/* Fails a request that no worker will get, and ends the job later. */
int bridge_calls_refuse(struct bridge_route *route, struct bridge_id caller,
			const struct bridge_receipt *receipt);

/* Keeps the server from offering one more job to others, until this is called with NULL. */
void bridge_calls_hold(struct bridge_route *route, const char *ack_subject);

/* Two tasks. The first sends the replies. The second keeps the jobs held, and hears the callers. */
int bridge_send_replies(struct bridge_route *route);
int bridge_keep_calls(struct bridge_route *route);
