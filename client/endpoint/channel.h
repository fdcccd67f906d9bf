/*
 * A bp_channel: an endpoint that both sends and receives. Unlike other endpoints, it has no entry
 * in the region's table of endpoints. So it works in a region without the extension, but offers no
 * jobs, no headers and no notice that the other side has left.
 */
#pragma once

#include "client/endpoint/endpoint.h"

struct bp_channel {
	bp_endpoint endpoint;
	_Atomic(bp_poll *) polls[2]; /* the poll sets behind bp_channel_fd(), one for each event */
};

/* bp_recv(), with the code address that leak tracking records. */
int bp_recv_from(bp_channel *channel, struct bp_buf *buf, int timeout_ms, const void *site);
