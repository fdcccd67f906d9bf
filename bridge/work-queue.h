/*
 * A channel's counterpart on the server: a JetStream stream, and the one consumer that all share.
 */
#pragma once

#include "bridge/route.h"

#define BRIDGE_CONSUMER "workers"

/* How long a request to JetStream may take; a cluster needs a moment to choose a leader. */
#define BRIDGE_REQUEST_MS 2000

/* Creates the stream and its consumer unless they exist. -EAGAIN after logging why it cannot. */
int bridge_work_queue_ensure(struct bridge_route *route, jsCtx *jetstream,
			     char stream[static BRIDGE_STREAM_BYTES]);
