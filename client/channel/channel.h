/* A connection's object for one channel. Not installed. */
#pragma once

#include <bufpool/channel.h>

#include "client/channel/poller.h"
#include "client/core/pool.h"

struct bp_channel {
	struct bp_queue queue;
	bp_pool *pool;
	_Atomic uint32_t spin_ns[2]; /* by event: how long spinning has lately been worth it */
	_Atomic uint32_t n_failed_spins[2];
	_Atomic(struct bp_poller *) pollers[2]; /* by event */
	struct bp_attachment attachment;
};
