#include "client/endpoint/send.h"

#include <bufpool/list.h>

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

	bp_outgoing_init(outgoing, msg->buf.handle);
	content->source = msg->request;
	content->deliveries = msg->deliveries;
	content->header_size = msg->header_size;
	if (content->header_size) {
		memset(content->header, 0, sizeof(content->header));
		memcpy(content->header, msg->header, content->header_size);
	}
	outgoing->retained = msg->job != 0;

	int r = find_payload(&pool->region, &msg->buf, content);
	if (r == 0 && outgoing->retained)
		r = bp_retain(pool, content->handle, NULL);
	if (r == 0)
		outgoing->given = bp_checker_give(pool, content->handle);
	return r;
}

int bp_outgoing_begin(bp_pool *pool, const struct bp_msg *msg, size_t msg_size,
		      struct bp_outgoing *outgoing)
{
	return begin(pool, msg, msg_size, outgoing);
}

static int try_send(bp_endpoint *endpoint, void *outgoing)
{
	return endpoint->ops->send(endpoint, outgoing);
}

int bp_transmit_when_ready(bp_endpoint *endpoint, struct bp_outgoing *outgoing, int timeout_ms)
{
	const struct bp_region *region = &endpoint->pool->region;
	const uint64_t handle = outgoing->content.handle;

	const int r = bp_ref_check(region, handle);
	if (r < 0)
		return r;

	const uint64_t bytes = bp_buffer_capacity(region, bp_handle_index(handle));
	if (timeout_ms == 0)
		bp_store_relaxed(&endpoint->refused_bytes, bytes);
	return bp_endpoint_retry(endpoint, BP_QUEUE_ROOM, bytes, timeout_ms, try_send, outgoing);
}

int bp_endpoint_send(bp_endpoint *endpoint, const struct bp_msg *msg, size_t msg_size,
		     int timeout_ms)
{
	struct bp_outgoing outgoing;

	int r = timeout_ms < -1 ? -EINVAL : bp_endpoint_check(endpoint, BP_MAY_SEND);
	if (r == 0)
		r = begin(endpoint->pool, msg, msg_size, &outgoing);
	if (r < 0)
		return r;
	r = bp_transmit(endpoint, endpoint->ops, &outgoing, timeout_ms);
	return bp_outgoing_end(endpoint->pool, &outgoing, r);
}

static int restore(bp_endpoint *endpoint, struct bp_outgoing *outgoing)
{
	outgoing->content.source = 0;
	outgoing->ignores_limit = true;

	const int r = bp_content_fit_channel(&endpoint->pool->region, &outgoing->content);
	if (r < 0)
		return r;
	if (outgoing->content.deliveries == 0)
		return try_send(endpoint, outgoing);
	if (bp_destination_is_removed(&endpoint->member.destination))
		return -EPIPE;
	return bp_post_returned(&endpoint->member, &outgoing->content, &outgoing->effect);
}

int bp_endpoint_restore(bp_endpoint *endpoint, const struct bp_msg *msg, size_t msg_size)
{
	struct bp_outgoing outgoing;

	int r = bp_endpoint_check(endpoint, BP_MAY_RESTORE);
	if (r == 0)
		r = bp_outgoing_begin(endpoint->pool, msg, msg_size, &outgoing);
	return r < 0 ? r : bp_outgoing_end(endpoint->pool, &outgoing, restore(endpoint, &outgoing));
}
