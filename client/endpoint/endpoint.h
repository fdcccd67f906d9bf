/*
 * A connection's object for one end of a channel or topic. Not installed.
 *
 * There is one path for sending (send.h), one for receiving (receive.h) and one for waiting
 * (wait.h). What differs between senders, workers, subscribers and the rest is in a table of
 * operations for each role (roles.c). A bp_channel is an endpoint with a table of its own.
 */
#pragma once

#include <bufpool/poll.h>

#include "client/core/pool.h"
#include "client/endpoint/refusal.h"
#include "shm/message/post.h"

struct bp_incoming;
struct bp_outgoing;

/* The groups of public calls. Those that a role does not allow give -EBADF. */
enum bp_calls {
	BP_MAY_SEND = 1 << 0,
	BP_MAY_RESTORE = 1 << 1,
	BP_MAY_REQUEST = 1 << 2,
	BP_MAY_RECEIVE = 1 << 3,
	BP_MAY_REPLY = 1 << 4,
	BP_MAY_END_JOBS = 1 << 5,
};

/* No operation waits. A role leaves out those of a direction in which it moves no messages. */
struct bp_role_ops {
	uint32_t calls; /* enum bp_calls */

	/* Each moves one message and wakes the other side, or gives -EAGAIN. */
	int (*send)(bp_endpoint *endpoint, struct bp_outgoing *outgoing);
	int (*receive)(bp_endpoint *endpoint, struct bp_incoming *incoming);

	/* Whether those might not give -EAGAIN now. `request` is a caller's, or 0 for any. */
	bool (*has_room)(bp_endpoint *endpoint, uint64_t bytes);
	bool (*has_message)(bp_endpoint *endpoint, uint64_t request);

	/* Asked once the other side has left: whether nothing more can be received. */
	bool (*is_drained)(bp_endpoint *endpoint, uint64_t request);

	void (*measure)(const bp_endpoint *endpoint, uint64_t *depth, uint64_t *n_jobs);

	bool of_topic;
	bool shares_messages; /* each message wakes one of several endpoints, not all of them */
	bool sleeps_apart; /* it waits for messages on a futex of its own, not on the channel's */
	bool ignores_replacement; /* it never gives -EREMCHG; see replaced.h */
};

/* What an endpoint remembers of its waits for one event. */
struct bp_spin {
	_Atomic uint32_t usual_ns; /* how long spinning has lately been worth it */
	_Atomic uint32_t n_failures;
};

/* A caller's requests whose replies bp_endpoint_recv() gives, oldest first. */
struct bp_requests {
	pthread_mutex_t mutex;
	uint64_t *ids;
	size_t first, end, capacity;
};

struct bp_endpoint {
	struct bp_member member;
	const struct bp_role_ops *ops;
	bp_pool *pool;
	uint32_t flags; /* BP_OPEN_* */
	_Atomic bool interrupted;
	uint64_t origin;
	_Atomic uint64_t checked_ms; /* when it was last found not to be stranded; Unix time */
	_Atomic uint64_t refused_bytes; /* of the last buffer that found no room; for poll sets */
	struct bp_spin spins[2]; /* by enum bp_queue_event */
	struct bp_byte_count queued;
	struct bp_refusal refusal;
	struct bp_requests requests;

	/* Its poll set. The set's mutex guards the next two, which merge its two events. */
	_Atomic(bp_poll *) poll;
	uint64_t report; /* the number of the last bp_poll_wait() that reported the endpoint */
	size_t reported_at; /* its index in that call's array */

	struct bp_attachment attachment;
};

/* The table for an enum bp_role. */
const struct bp_role_ops *bp_role_ops(enum bp_role role);

/* The operations that the table of a bp_channel has in common with those. */
bool bp_role_channel_has_room(bp_endpoint *endpoint, uint64_t bytes);
bool bp_role_channel_has_message(bp_endpoint *endpoint, uint64_t request);

/* 0 if the endpoint can be used, and its role allows one of these calls; with none, any role. */
static inline int bp_endpoint_check(const bp_endpoint *endpoint, uint32_t calls)
{
	if (bp_unlikely(!endpoint))
		return -EINVAL;
	if (bp_unlikely(endpoint->pool->inherited))
		return -ECHILD;
	return !calls || calls & endpoint->ops->calls ? 0 : -EBADF;
}

/* Whether it asked to be told of a hang-up, and the other side has left. */
static inline bool bp_endpoint_has_no_peer(bp_endpoint *endpoint)
{
	return bp_unlikely(endpoint->flags & BP_OPEN_HANGUP) &&
	       bp_member_is_alone(&endpoint->member);
}

/* Whether nothing more can come. The other side is looked at before the queue. */
static inline bool bp_endpoint_has_ended(bp_endpoint *endpoint, uint64_t request)
{
	return bp_endpoint_has_no_peer(endpoint) && endpoint->ops->is_drained(endpoint, request);
}

/*
 * Whether a call for this event might not give -EAGAIN now. `detail` is the capacity of the buffer
 * to be sent, or the request whose reply is wanted.
 */
static inline bool bp_endpoint_is_ready(bp_endpoint *endpoint, enum bp_queue_event event,
					uint64_t detail)
{
	if (event == BP_QUEUE_ROOM)
		return bp_endpoint_has_no_peer(endpoint) ||
		       endpoint->ops->has_room(endpoint, detail);
	return endpoint->ops->has_message(endpoint, detail) ||
	       bp_endpoint_has_ended(endpoint, detail);
}

/* The futex on which it sleeps for an event. */
static inline _Atomic uint32_t *bp_endpoint_sleepers(const bp_endpoint *endpoint,
						     enum bp_queue_event event)
{
	return event == BP_QUEUE_MESSAGE && endpoint->ops->sleeps_apart
		       ? &endpoint->member.entry->sleepers
		       : &endpoint->member.destination.entry->sleepers[event];
}
