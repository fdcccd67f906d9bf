/* What the calls that give a struct bp_msg share. Not installed. */
#pragma once

#include <string.h>

#include "client/core/arguments.h"
#include "client/endpoint/endpoint.h"

/* Before a receive fills it. The header's bytes are left alone, since few messages have any. */
static inline void bp_content_clear(struct bp_content *content)
{
	content->ranged = false;
	content->source = content->job = content->n_missed = 0;
	content->header_size = 0;
}

/* The connection holds the buffer. Returns the whole buffer's capacity, or 0 for damage. */
static inline uint64_t bp_output_msg(struct bp_msg *msg, const struct bp_region *region,
				     const struct bp_content *content, bool of_topic)
{
	if (bp_unlikely(!bp_output_buf(&msg->buf, region, bp_handle_index(content->handle))))
		return 0;

	const uint64_t capacity = msg->buf.capacity;
	if (content->ranged && !bp_narrow_buf(&msg->buf, content->offset, content->size))
		return 0;
	msg->job = content->job;
	msg->request = of_topic ? 0 : content->source;
	msg->origin = of_topic ? content->source : 0;
	msg->n_missed = content->n_missed;
	msg->deliveries = content->deliveries;
	msg->header_size = content->header_size;
	if (content->header_size)
		memcpy(msg->header, content->header, content->header_size);
	return capacity;
}

/* bp_endpoint_recv() with checked arguments. A caller may name the request whose reply it wants. */
int bp_endpoint_receive(bp_endpoint *endpoint, uint64_t request, struct bp_msg *msg,
			size_t msg_size, int timeout_ms, const void *site);

/*
 * A smaller structure would have no place for the job, which could then never be ended. When the
 * structure grows, this limit must stay at its size in release 0.2.
 */
static inline bool bp_msg_can_be_written(const struct bp_msg *msg, size_t msg_size)
{
	return msg && msg_size >= sizeof(*msg);
}
