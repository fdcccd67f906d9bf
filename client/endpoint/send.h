/* What the calls that send a struct bp_msg share. Not installed. */
#pragma once

#include "client/endpoint/endpoint.h"

/* A message that has been checked, and whose reference is about to move. */
struct bp_outgoing {
	struct bp_content content; /* its `source` is the message's request */
	struct bp_effect effect;
	uint64_t sent_ms; /* Unix time of the latest try */
	bool retained; /* the reference was made for this, because the message is a job */
	bool given; /* for the checker */
};

/* If it succeeds, bp_outgoing_end() must follow, with the result of moving the reference. */
int bp_outgoing_begin(bp_pool *pool, const struct bp_msg *msg, size_t msg_size,
		      struct bp_outgoing *outgoing);
int bp_outgoing_end(bp_pool *pool, struct bp_outgoing *outgoing, int result);

/* Queues or publishes it, waiting for room, and wakes a receiver. */
int bp_outgoing_send(bp_endpoint *endpoint, struct bp_outgoing *outgoing, int timeout_ms);
