/* A connection's object for one endpoint. Not installed. */
#pragma once

#include <bufpool/poll.h>

#include "client/channel/refusal.h"
#include "client/channel/wait.h"
#include "shm/message/post.h"

/* A caller's requests whose replies bp_endpoint_recv() gives, oldest first. */
struct bp_requests {
	pthread_mutex_t mutex;
	uint64_t *ids;
	size_t first, end, capacity;
};

struct bp_endpoint {
	struct bp_member member;
	bp_pool *pool;
	uint32_t flags; /* BP_OPEN_* */
	_Atomic bool interrupted;
	uint64_t origin;
	_Atomic uint64_t checked_ms; /* when it was last found not to be stranded; Unix time */
	_Atomic uint64_t refused_bytes; /* of the last buffer that found no room; for poll sets */
	struct bp_spin spins[2]; /* by enum bp_queue_event */
	struct bp_meter meter;
	struct bp_refusal refusal;
	struct bp_requests requests;
	_Atomic(bp_poll *) poll;
	uint64_t report; /* under the set's mutex: the last report that it was in, and where */
	size_t reported_at;
	struct bp_attachment attachment;
};

#define BP_ROLE_BIT(role) (1U << (role))
#define BP_ANY_ROLE UINT32_MAX
#define BP_TAKING_ROLES (BP_ROLE_BIT(BP_RECEIVER) | BP_ROLE_BIT(BP_WORKER))
#define BP_RECEIVING_ROLES (BP_TAKING_ROLES | BP_ROLE_BIT(BP_SUBSCRIBER) | BP_ROLE_BIT(BP_CALLER))
#define BP_SENDING_ROLES (BP_ROLE_BIT(BP_SENDER) | BP_ROLE_BIT(BP_PUBLISHER))

/* 0 if the endpoint can be used, and has one of these roles. */
static inline int bp_endpoint_check(const bp_endpoint *endpoint, uint32_t roles)
{
	if (bp_unlikely(!endpoint))
		return -EINVAL;
	if (bp_unlikely(endpoint->pool->inherited))
		return -ECHILD;
	return roles & BP_ROLE_BIT(endpoint->member.role) ? 0 : -EBADF;
}

static inline const struct bp_queue *bp_endpoint_queue(const bp_endpoint *endpoint)
{
	return &endpoint->member.destination.queue;
}

/* Whether it asked to be told of a hang-up, and the other side has left. */
static inline bool bp_endpoint_is_deserted(bp_endpoint *endpoint)
{
	return bp_unlikely(endpoint->flags & BP_OPEN_HANGUP) &&
	       bp_member_is_alone(&endpoint->member);
}

#define BP_STRANDED_INTERVAL_MS 1000U

bool bp_endpoint_check_stranded(bp_endpoint *endpoint, uint64_t now_ms);

/*
 * Whether the daemon now serves another region, and nobody is left on the other side in this one.
 * A send reads the coarse clock anyway, for the message's age, and that says when to look again.
 */
static inline bool bp_endpoint_is_stranded(bp_endpoint *endpoint, uint64_t now_ms)
{
	return bp_unlikely(now_ms - bp_load_relaxed(&endpoint->checked_ms) >=
			   BP_STRANDED_INTERVAL_MS) &&
	       bp_endpoint_check_stranded(endpoint, now_ms);
}

/* What a call with timeout 0 gives when it would have to wait. */
static inline int bp_endpoint_would_wait(bp_endpoint *endpoint)
{
	return endpoint->pool->replaced || bp_endpoint_is_stranded(endpoint, bp_coarse_ms())
		       ? -EREMCHG
		       : -EAGAIN;
}

/* The word on which it sleeps for an event. */
_Atomic uint32_t *bp_endpoint_sleepers(const bp_endpoint *endpoint, enum bp_queue_event event);

/* Both are a bp_ready_fn. The detail of receiving is a caller's request, or 0 for any. */
bool bp_endpoint_can_send(void *endpoint, uint64_t bytes);
bool bp_endpoint_can_receive(void *endpoint, uint64_t request);

struct bp_wait bp_endpoint_wait(bp_endpoint *endpoint, enum bp_queue_event event, uint64_t detail,
				int timeout_ms);

/* For closing. */
void bp_endpoint_return_jobs(bp_endpoint *endpoint);
void bp_endpoint_cancel_requests(bp_endpoint *endpoint);
void bp_poll_forget(bp_endpoint *endpoint);

/* Takes the reply to this request, or for 0 to any of bp_request_send(). -EAGAIN. */
int bp_endpoint_take_reply(bp_endpoint *caller, uint64_t request, struct bp_content *content);
bool bp_endpoint_has_reply(bp_endpoint *caller, uint64_t request);
