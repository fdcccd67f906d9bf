/* A connection's object for one channel. Not installed. */
#pragma once

#include <bufpool/channel.h>

#include "client/channel/poller.h"
#include "client/channel/refusal.h"
#include "client/channel/wait.h"
#include "shm/message/post.h"

struct bp_channel {
	struct bp_queue queue;
	bp_pool *pool;
	struct bp_spin spins[2]; /* by event */
	_Atomic(struct bp_poller *) pollers[2]; /* by event */
	_Atomic uint64_t refused_bytes; /* of the last buffer that found no room; for the poller */
	struct bp_meter meter;
	struct bp_refusal refusal;
	struct bp_attachment attachment;
};

/* Whether a call for this event might not give -EAGAIN now. */
bool bp_channel_is_ready(bp_channel *channel, enum bp_queue_event event);

/* bp_recv(), with the code address that leak tracking records. */
int bp_recv_from(bp_channel *channel, struct bp_buf *buf, int timeout_ms, const void *site);
