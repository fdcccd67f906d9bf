#include "bridge/outgoing.h"

#include <endian.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

/* Under half a second at 5 Mbit/s, so that other routes get their turns. */
#define PIECE_BYTES (256 * BP_KIB)
#define PIECE_BYTES_MIN UINT64_C(64)
/* For a piece's own headers, and those that the server adds when it is read back. */
#define PIECE_HEADERS_BYTES (2 * BP_KIB)

bool bridge_fits_whole(const struct bridge_route *route, const struct bp_msg *msg,
		       const struct bridge_labels *labels)
{
	const struct bridge_options *options = route->session->options;
	/* JetStream's file store loses a record above 32 MiB, and a record includes the subject. */
	const uint64_t limit = bridge_is_topic(route->options->direction)
				       ? INT32_MAX
				       : 32 * BP_MIB - BRIDGE_SUBJECT_BYTES - 64;

	return msg->n_parts == 0 && msg->buf.size <= options->split_above_bytes &&
	       msg->buf.size + bridge_wire_label_bytes(msg, labels) <=
		       BP_MIN(route->server->max_payload, limit);
}

natsStatus bridge_export_whole(const struct bridge_route *route, const struct bp_msg *msg,
			       const struct bridge_labels *labels, const char *reply, natsMsg **out)
{
	*out = NULL;

	const natsStatus status =
		natsMsg_Create(out, route->subject, reply, msg->buf.data, (int)msg->buf.size);
	return status == NATS_OK ? bridge_wire_label(*out, msg, labels) : status;
}

int bridge_outgoing_init(struct bridge_outgoing *outgoing, const struct bridge_route *route,
			 const struct bp_msg *msg)
{
	const uint64_t max_payload = route->server->max_payload;
	const size_t n_sizes = (size_t)msg->n_parts + 1;
	struct bp_buf *spans = calloc(n_sizes + 1, sizeof(*spans));
	uint64_t *sizes = calloc(n_sizes, sizeof(*sizes));
	int r = spans && sizes ? 0 : -ENOMEM;

	if (r == 0 && msg->n_parts > 0)
		r = bp_msg_parts(route->session->pool, msg, spans + 2);
	if (r < 0) {
		free(spans);
		free(sizes);
		return r;
	}
	spans[0] = (struct bp_buf){ .data = sizes, .size = n_sizes * sizeof(*sizes) };
	spans[1] = msg->buf;

	const uint64_t room = max_payload - BP_MIN(PIECE_HEADERS_BYTES, max_payload);
	*outgoing = (struct bridge_outgoing){
		.pool = route->session->pool,
		.msg = msg,
		.spans = spans,
		.body_bytes = spans[0].size,
		.piece_bytes = BP_MAX(BP_MIN(room, PIECE_BYTES), PIECE_BYTES_MIN),
	};
	for (size_t i = 0; i < n_sizes; i++) {
		sizes[i] = htole64(spans[i + 1].size);
		outgoing->body_bytes += spans[i + 1].size;
	}
	outgoing->n_pieces = (outgoing->body_bytes - 1) / outgoing->piece_bytes + 1;
	return 0;
}

void bridge_outgoing_fini(struct bridge_outgoing *outgoing)
{
	for (uint32_t i = 0; i < outgoing->msg->n_parts; i++)
		bp_release(outgoing->pool, outgoing->spans[i + 2].handle);
	free(outgoing->spans[0].data);
	free(outgoing->spans);
}

/* A range of the body: in place if it lies in one span, and else gathered in a new `*copy`. */
static const char *body_range(const struct bp_buf *span, uint64_t offset, size_t size, char **copy)
{
	for (; offset >= span->size; span++)
		offset -= span->size;
	if (offset + size <= span->size)
		return (const char *)span->data + offset;

	*copy = malloc(size);
	for (size_t done = 0; *copy && done < size; span++, offset = 0) {
		const size_t n = BP_MIN(span->size - offset, size - done);

		if (n > 0)
			memcpy(*copy + done, (const char *)span->data + offset, n);
		done += n;
	}
	return *copy;
}

natsStatus bridge_outgoing_piece(const struct bridge_outgoing *outgoing, uint64_t index,
				 const char *subject, const char *reply,
				 const struct bridge_labels *labels, natsMsg **out)
{
	const uint64_t offset = index * outgoing->piece_bytes;
	const size_t size = BP_MIN(outgoing->piece_bytes, outgoing->body_bytes - offset);
	char *copy = NULL;
	const char *data = body_range(outgoing->spans, offset, size, &copy);
	char position[64];

	*out = NULL;
	(void)snprintf(position, sizeof(position), "%" PRIu64 " %" PRIu64 " %" PRIu32, offset,
		       outgoing->body_bytes, outgoing->msg->n_parts);

	natsStatus status =
		data ? natsMsg_Create(out, subject, reply, data, (int)size) : NATS_NO_MEMORY;
	free(copy);
	if (status == NATS_OK)
		status = natsMsgHeader_Set(*out, BRIDGE_PIECE_KEY, position);
	if (status != NATS_OK)
		return status;
	return index == 0 ? bridge_wire_label(*out, outgoing->msg, labels)
			  : natsMsgHeader_Set(*out, BRIDGE_ID_KEY, labels->id);
}
