#include "client/endpoint/receive.h"

#include "client/endpoint/wait.h"
#include "shm/message/job.h"

static int try_receive(bp_endpoint *endpoint, void *argument)
{
	struct bp_incoming *incoming = argument;

	bp_content_clear(&incoming->content);

	const int r = endpoint->ops->receive(endpoint, incoming);
	return r == -EAGAIN && bp_endpoint_has_ended(endpoint, incoming->request) ? -ESHUTDOWN : r;
}

int bp_receive_when_ready(bp_endpoint *endpoint, struct bp_incoming *incoming, int timeout_ms)
{
	if (bp_endpoint_has_ended(endpoint, incoming->request))
		return -ESHUTDOWN;
	return bp_endpoint_retry(endpoint, BP_QUEUE_MESSAGE, incoming->request, timeout_ms,
				 try_receive, incoming);
}

/*
 * Drops a damaged message. If it is a job, this ends the job too. Otherwise the job would be
 * returned, and delivered ahead of the undamaged messages, again and again.
 */
int bp_receive_reject(bp_endpoint *endpoint, uint64_t job, bp_handle handle)
{
	struct bp_staged held;

	if (job && bp_job_find(&endpoint->member, job, &held) == 0)
		bp_job_finish(&endpoint->member, &held);
	return bp_reject_damaged(&endpoint->pool->region, handle);
}

int bp_endpoint_receive(bp_endpoint *endpoint, uint64_t request, struct bp_msg *msg,
			size_t msg_size, int timeout_ms, const void *site)
{
	const struct bp_role_ops *ops = endpoint->ops;
	struct bp_incoming incoming;

	int r = bp_receive(endpoint, ops, request, &incoming, timeout_ms);
	if (r < 0)
		return r;
	if (bp_unlikely(msg_size > sizeof(*msg)))
		memset(msg, 0, msg_size);
	r = bp_deliver(endpoint, ops, &incoming, &msg->buf, site);
	if (r == 0)
		bp_output_details(msg, &incoming.content, ops->of_topic);
	return r;
}

int bp_endpoint_recv(bp_endpoint *endpoint, struct bp_msg *msg, size_t msg_size, int timeout_ms)
{
	const int r = timeout_ms < -1 || !bp_msg_can_be_written(msg, msg_size)
			      ? -EINVAL
			      : bp_endpoint_check(endpoint, BP_MAY_RECEIVE);

	return r < 0 ? r
		     : bp_endpoint_receive(endpoint, 0, msg, msg_size, timeout_ms, BP_CALL_SITE);
}
