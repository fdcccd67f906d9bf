/* A message on its way from NATS. Its bytes are copied straight into buffers of the pool. */
#pragma once

#include "bridge/route.h"

/* Start it at zero. */
struct bridge_incoming {
	struct bp_msg msg; /* ready to send once it is complete */
	bool header_was_cut;

	/* The rest is for a message in pieces; outgoing.h describes its body. */
	struct bridge_id id;
	struct bp_buf *spans; /* the sizes, the payload, and the parts; NULL if none has begun */
	uint64_t body_bytes, received_bytes;
	size_t span, span_offset; /* where the next byte goes */
	uint64_t last_piece_ns;
};

/*
 * Both of these wait for room in the pool, and give -ETIMEDOUT if none comes. -E2BIG and -EDQUOT
 * mean that none ever will. After a failure, `incoming` holds nothing.
 */
int bridge_incoming_take_whole(struct bridge_incoming *incoming, struct bridge_route *route,
			       natsMsg *in, int timeout_ms);
/* -EBADMSG: the piece is malformed. -ENODATA: it is not the next one of this message. */
int bridge_incoming_take_piece(struct bridge_incoming *incoming, struct bridge_route *route,
			       natsMsg *in, int timeout_ms);

static inline bool bridge_incoming_is_complete(const struct bridge_incoming *incoming)
{
	return incoming->received_bytes == incoming->body_bytes;
}

/* Empties `incoming`. The first is for a message whose references have moved on with it. */
void bridge_incoming_forget(struct bridge_incoming *incoming);
void bridge_incoming_release(struct bridge_incoming *incoming, bp_pool *pool);

bool bridge_is_first_piece(natsMsg *in);

/* The messages that are arriving in pieces: at most one from each sender. Start it at zero. */
struct bridge_arrivals {
	struct bridge_incoming slots[64];
};

/* The slot of the message that `source` is sending, or else a free one, or else NULL. */
struct bridge_incoming *bridge_arrivals_find(struct bridge_arrivals *arrivals, uint64_t source);

/* Releases the messages whose senders have long been silent, or all. Returns how many. */
unsigned bridge_arrivals_expire(struct bridge_arrivals *arrivals, bp_pool *pool, bool all);
