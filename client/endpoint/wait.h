/* Waiting for a message or for room: spinning, sleeping, and taking turns (shm/message/wake.h). */
#pragma once

#include "client/endpoint/endpoint.h"

/* Whether a sender must wait before its first try, because it is another sender's turn. */
static inline bool bp_endpoint_must_yield(const bp_endpoint *endpoint, int timeout_ms)
{
	return bp_unlikely(bp_load_relaxed(&endpoint->member.destination.entry->turn.sender)) &&
	       timeout_ms != 0;
}

typedef int bp_try_fn(bp_endpoint *endpoint, void *argument);

/*
 * Waits on behalf of a call that has got -EAGAIN, or that must yield to another sender. Calls `try`
 * whenever the event may have come, until it gives anything but -EAGAIN, and returns that result.
 * Otherwise -ETIMEDOUT, -EINTR or -EREMCHG, or with timeout 0 -EAGAIN. `detail` is as for
 * bp_endpoint_is_ready().
 */
int bp_endpoint_retry(bp_endpoint *endpoint, enum bp_queue_event event, uint64_t detail,
		      int timeout_ms, bp_try_fn *try, void *argument);
