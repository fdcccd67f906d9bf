/*
 * A pool's message on its way to NATS: whole if it fits, and otherwise in pieces. The pieces are
 * equal cuts of the message's body, which is the sizes of its payload and of each part, as 64-bit
 * little-endian numbers, and then their bytes.
 */
#pragma once

#include "bridge/route.h"

/* Whether the message can go as one NATS message, with its plain bytes as the payload. */
bool bridge_fits_whole(const struct bridge_route *route, const struct bp_msg *msg,
		       const struct bridge_labels *labels);

/* That NATS message. Destroy it after a failure too. */
natsStatus bridge_export_whole(const struct bridge_route *route, const struct bp_msg *msg,
			       const struct bridge_labels *labels, const char *reply,
			       natsMsg **out);

struct bridge_outgoing {
	bp_pool *pool;
	const struct bp_msg *msg;
	struct bp_buf
		*spans; /* the sizes, the payload, and the parts, which it has references to */
	uint64_t body_bytes, piece_bytes, n_pieces;
};

/* The caller keeps `msg` until bridge_outgoing_fini(), which is needed only after a success. */
int bridge_outgoing_init(struct bridge_outgoing *outgoing, const struct bridge_route *route,
			 const struct bp_msg *msg);
void bridge_outgoing_fini(struct bridge_outgoing *outgoing);

/* Makes the piece of that index. Only the first has all labels. Destroy it after a failure too. */
natsStatus bridge_outgoing_piece(const struct bridge_outgoing *outgoing, uint64_t index,
				 const char *subject, const char *reply,
				 const struct bridge_labels *labels, natsMsg **out);
