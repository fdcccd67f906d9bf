/*
 * How an endpoint waits for a message or for room: it spins, and then sleeps. Senders that wait
 * take turns (shm/message/wake.h).
 */
#pragma once

#include "client/endpoint/endpoint.h"

/*
 * Whether a sender must wait even before its first try, because the next free slot is promised to a
 * sender that has waited long.
 */
static inline bool bp_endpoint_must_yield(const bp_endpoint *endpoint, int timeout_ms)
{
	return bp_unlikely(bp_load_relaxed(&endpoint->member.destination.entry->turn.sender)) &&
	       timeout_ms != 0;
}

typedef int bp_try_fn(bp_endpoint *endpoint, void *argument);

/*
 * Waits for `event` on behalf of a send or receive that could not go ahead. Calls `try` whenever
 * the event may have come, and returns its first result other than -EAGAIN. If the wait ends before
 * that, returns -ETIMEDOUT, -EINTR or -EREMCHG, or -EAGAIN if the timeout is 0. `detail` is the
 * capacity of the buffer to be sent, or the request whose reply is wanted.
 */
int bp_endpoint_retry(bp_endpoint *endpoint, enum bp_queue_event event, uint64_t detail,
		      int timeout_ms, bp_try_fn *try, void *argument);
