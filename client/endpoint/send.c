/* Sending and publishing. */
#include "client/endpoint/send.h"

#include <bufpool/list.h>

#include "client/alloc/quota.h"
#include "client/checker/checker.h"
#include "shm/message/topic.h"
#include "util/sized.h"

static inline int find_payload(const struct bp_region *region, const struct bp_buf *buf,
			       struct bp_content *content)
{
	const uint64_t index = bp_handle_index(buf->handle);

	if (!bp_record_exists(region, index))
		return -ESTALE;
	if (!buf->data)
		return 0;

	const struct bp_buffer buffer = bp_buffer_describe(region, index);
	if (buffer.handle != buf->handle)
		return -ESTALE;
	content->offset = (uintptr_t)buf->data - (uintptr_t)buffer.data;
	content->size = buf->size;
	content->ranged = content->offset != 0 || content->size != buffer.size;
	if (content->offset <= buffer.capacity &&
	    content->size <= buffer.capacity - content->offset)
		return 0;

	const int unheld = bp_ref_check(region, buf->handle);
	return unheld == -ESTALE ? unheld : -EINVAL;
}

static bp_always_inline int begin(bp_pool *pool, const struct bp_msg *msg, size_t msg_size,
				  struct bp_outgoing *outgoing)
{
	struct bp_content *content = &outgoing->content;
	struct bp_msg resized;

	if (bp_unlikely(!msg || msg_size != sizeof(*msg))) {
		if (!msg || msg_size < sizeof(msg->buf) ||
		    bp_sized_read(&resized, sizeof(resized), msg, msg_size) < 0)
			return -EINVAL;
		msg = &resized;
	}
	if (msg->header_size > BP_HEADER_MAX)
		return -EMSGSIZE;

	content->handle = msg->buf.handle;
	content->ranged = false;
	content->source = msg->request;
	content->deliveries = msg->deliveries;
	content->header_size = msg->header_size;
	if (content->header_size) {
		memset(content->header, 0, sizeof(content->header));
		memcpy(content->header, msg->header, content->header_size);
	}
	outgoing->effect = (struct bp_effect){ 0 };
	outgoing->retained = msg->job != 0;

	int r = find_payload(&pool->region, &msg->buf, content);
	if (r == 0 && outgoing->retained)
		r = bp_retain(pool, content->handle, NULL);
	if (r == 0)
		outgoing->given = bp_checker_give(pool, content->handle);
	return r;
}

static bp_always_inline int end(bp_pool *pool, struct bp_outgoing *outgoing, int result)
{
	bp_pool_charge(pool, outgoing->effect.bytes);
	if (bp_unlikely(result < 0)) {
		bp_checker_undo(pool, outgoing->content.handle, outgoing->given);
		if (outgoing->retained)
			bp_release(pool, outgoing->content.handle);
	}
	return result;
}

int bp_outgoing_begin(bp_pool *pool, const struct bp_msg *msg, size_t msg_size,
		      struct bp_outgoing *outgoing)
{
	return begin(pool, msg, msg_size, outgoing);
}

int bp_outgoing_end(bp_pool *pool, struct bp_outgoing *outgoing, int result)
{
	return end(pool, outgoing, result);
}

/* On a channel, only a message with a range can have an envelope, and a range has 32 bits. */
static inline int fit_channel(const struct bp_region *region, struct bp_content *content)
{
	if (!content->ranged && (content->header_size || content->source)) {
		content->ranged = true;
		content->offset = 0;
		content->size = bp_buffer_describe(region, bp_handle_index(content->handle)).size;
	}
	return content->ranged && (content->offset | content->size) > UINT32_MAX ? -EOVERFLOW : 0;
}

bool bp_endpoint_can_send(void *object, uint64_t bytes)
{
	bp_endpoint *endpoint = object;

	if (bp_endpoint_is_deserted(endpoint))
		return true;
	if (endpoint->member.role == BP_ROLE_PUBLISHER)
		return bp_topic_has_room(&endpoint->member.destination, bytes);
	return bp_post_has_room(bp_endpoint_queue(endpoint), &endpoint->meter, bytes);
}

static bp_always_inline int try_send(bp_endpoint *endpoint, struct bp_meter *meter,
				     struct bp_refusal *refusal, struct bp_outgoing *outgoing)
{
	const struct bp_queue *queue = bp_endpoint_queue(endpoint);
	const struct bp_content *content = &outgoing->content;

	if (bp_queue_removed(queue))
		return -EPIPE;
	if (bp_endpoint_is_deserted(endpoint))
		return -ESHUTDOWN;
	outgoing->sent_ms = bp_coarse_ms();
	if (bp_endpoint_is_stranded(endpoint, outgoing->sent_ms))
		return -EREMCHG;
	if (endpoint->member.role == BP_ROLE_PUBLISHER)
		return bp_topic_publish(&endpoint->member, content, outgoing->sent_ms,
					&outgoing->effect);
	if (content->ranged || bp_post_is_limited(queue))
		return bp_post(queue, &endpoint->member, meter, content, &outgoing->effect);
	return bp_push_unless_refused(refusal, queue, content->handle, NULL, &outgoing->effect);
}

static bp_noinline int send_when_ready(bp_endpoint *endpoint, struct bp_outgoing *outgoing,
				       int timeout_ms)
{
	const struct bp_region *region = &endpoint->pool->region;
	const uint64_t handle = outgoing->content.handle;

	int r = bp_ref_check(region, handle);
	if (r < 0)
		return r;

	const uint64_t bytes = bp_buffer_capacity(region, bp_handle_index(handle));
	if (timeout_ms == 0) {
		bp_store_relaxed(&endpoint->refused_bytes, bytes);
		return bp_endpoint_would_wait(endpoint);
	}

	struct bp_wait wait = bp_endpoint_wait(endpoint, BP_QUEUE_ROOM, bytes, timeout_ms);
	while ((r = bp_wait(&wait)) == 0 &&
	       (r = try_send(endpoint, &endpoint->meter, NULL, outgoing)) == -EAGAIN)
		;
	bp_wait_end(&wait, r);
	return r;
}

static bp_always_inline void announce(bp_endpoint *endpoint, const struct bp_outgoing *outgoing)
{
	const struct bp_queue *queue = bp_endpoint_queue(endpoint);

	bp_split_sum_add(&endpoint->member, &endpoint->member.entry->n_messages, 1);
	if (endpoint->member.role == BP_ROLE_PUBLISHER)
		bp_sleepers_wake(&queue->entry->sleepers[BP_QUEUE_MESSAGE]);
	else
		bp_post_announce_at(queue, 1, outgoing->sent_ms);
}

static bp_always_inline int transmit(bp_endpoint *endpoint, struct bp_outgoing *outgoing,
				     int timeout_ms)
{
	struct bp_refusal *refusal = timeout_ms == 0 ? &endpoint->refusal : NULL;
	int r = 0;

	if (endpoint->member.role == BP_ROLE_PUBLISHER)
		outgoing->content.source = endpoint->origin;
	else
		r = fit_channel(&endpoint->pool->region, &outgoing->content);
	if (r == 0)
		r = bp_must_stand_back(bp_endpoint_queue(endpoint), timeout_ms)
			    ? -EAGAIN
			    : try_send(endpoint, &endpoint->meter, refusal, outgoing);
	if (r == -EAGAIN)
		r = send_when_ready(endpoint, outgoing, timeout_ms);
	if (r == 0)
		announce(endpoint, outgoing);
	return r;
}

int bp_outgoing_send(bp_endpoint *endpoint, struct bp_outgoing *outgoing, int timeout_ms)
{
	return transmit(endpoint, outgoing, timeout_ms);
}

int bp_endpoint_send(bp_endpoint *endpoint, const struct bp_msg *msg, size_t msg_size,
		     int timeout_ms)
{
	struct bp_outgoing outgoing;

	int r = timeout_ms < -1 ? -EINVAL : bp_endpoint_check(endpoint, BP_SENDING_ROLES);
	if (r == 0)
		r = begin(endpoint->pool, msg, msg_size, &outgoing);
	return r < 0 ? r
		     : end(endpoint->pool, &outgoing, transmit(endpoint, &outgoing, timeout_ms));
}

static int restore(bp_endpoint *endpoint, struct bp_outgoing *outgoing)
{
	outgoing->content.source = 0;

	int r = fit_channel(&endpoint->pool->region, &outgoing->content);
	if (r < 0)
		return r;
	if (outgoing->content.deliveries > 0)
		return bp_queue_removed(bp_endpoint_queue(endpoint))
			       ? -EPIPE
			       : bp_post_returned(&endpoint->member, &outgoing->content,
						  &outgoing->effect);

	r = try_send(endpoint, NULL, NULL, outgoing);
	if (r == 0)
		announce(endpoint, outgoing);
	return r;
}

int bp_endpoint_restore(bp_endpoint *endpoint, const struct bp_msg *msg, size_t msg_size)
{
	struct bp_outgoing outgoing;

	int r = bp_endpoint_check(endpoint, BP_ROLE_BIT(BP_SENDER));
	if (r == 0)
		r = bp_outgoing_begin(endpoint->pool, msg, msg_size, &outgoing);
	return r < 0 ? r : bp_outgoing_end(endpoint->pool, &outgoing, restore(endpoint, &outgoing));
}
