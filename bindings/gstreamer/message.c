#include "message.h"

#include <gst/base/base.h>
#include <string.h>

#define MAGIC "BPAV"
#define MAGIC_BYTES 4
#define FORMAT_VERSION 1
#define HEADER_BYTES 56
#define PAYLOAD_FIXED_BYTES 32
#define PLANE_BYTES 16
/* 73 years. Sums of three such times cannot overflow. */
#define TIME_LIMIT (G_GINT64_CONSTANT(1) << 61)

gsize bp_gst_message_payload_bytes(const struct bp_gst_message *message)
{
	return PAYLOAD_FIXED_BYTES + (gsize)message->n_planes * PLANE_BYTES + message->caps_bytes;
}

void bp_gst_message_write(const struct bp_gst_message *message, struct bp_msg *msg)
{
	GstByteWriter out;

	msg->header_size = HEADER_BYTES;
	gst_byte_writer_init_with_data(&out, msg->header, HEADER_BYTES, FALSE);
	gst_byte_writer_put_data_unchecked(&out, (const guint8 *)MAGIC, MAGIC_BYTES);
	gst_byte_writer_put_uint16_le_unchecked(&out, FORMAT_VERSION);
	gst_byte_writer_put_uint16_le_unchecked(&out, message->kind);
	gst_byte_writer_put_uint32_le_unchecked(&out, message->flags);
	gst_byte_writer_put_uint32_le_unchecked(&out, message->stream);
	gst_byte_writer_put_int64_le_unchecked(&out, message->pts);
	gst_byte_writer_put_int64_le_unchecked(&out, message->dts);
	gst_byte_writer_put_int64_le_unchecked(&out, message->duration);
	gst_byte_writer_put_uint64_le_unchecked(&out, message->offset);
	gst_byte_writer_put_uint64_le_unchecked(&out, message->offset_end);
	if (message->kind != BP_GST_FRAME)
		return;

	gst_byte_writer_init_with_data(&out, msg->buf.data, (guint)msg->buf.size, FALSE);
	gst_byte_writer_put_uint64_le_unchecked(&out, message->origin);
	gst_byte_writer_put_int64_le_unchecked(&out, message->epoch);
	gst_byte_writer_put_int64_le_unchecked(&out, message->latency);
	gst_byte_writer_put_uint32_le_unchecked(&out, message->n_planes);
	gst_byte_writer_put_uint32_le_unchecked(&out, message->caps_bytes);
	for (guint i = 0; i < message->n_planes; i++) {
		gst_byte_writer_put_uint64_le_unchecked(&out, message->planes[i].offset);
		gst_byte_writer_put_uint64_le_unchecked(&out, message->planes[i].stride);
	}
	gst_byte_writer_put_data_unchecked(&out, (const guint8 *)message->caps,
					   message->caps_bytes);
}

static gboolean is_time(gint64 time, gint64 least)
{
	return time == BP_GST_NO_TIME || (time >= least && time < TIME_LIMIT);
}

/* The publisher could still write to the payload, so each field is loaded once. */
static const char *read_payload(struct bp_gst_message *message, const struct bp_buf *payload)
{
	GstByteReader in = { .data = payload->data, .size = (guint)MIN(payload->size, G_MAXINT) };

	if (payload->size < PAYLOAD_FIXED_BYTES)
		return "its payload is cut short";
	message->origin = gst_byte_reader_get_uint64_le_unchecked(&in);
	message->epoch = gst_byte_reader_get_int64_le_unchecked(&in);
	message->latency = gst_byte_reader_get_int64_le_unchecked(&in);
	message->n_planes = gst_byte_reader_get_uint32_le_unchecked(&in);
	message->caps_bytes = gst_byte_reader_get_uint32_le_unchecked(&in);
	if (message->n_planes > BP_GST_PLANES_MAX)
		return "it has too many planes";
	if (message->caps_bytes > BP_GST_CAPS_MAX)
		return "its caps are too long";
	if (payload->size < bp_gst_message_payload_bytes(message))
		return "its payload is cut short";
	for (guint i = 0; i < message->n_planes; i++) {
		message->planes[i].offset = gst_byte_reader_get_uint64_le_unchecked(&in);
		message->planes[i].stride = gst_byte_reader_get_uint64_le_unchecked(&in);
	}
	message->caps = (const char *)gst_byte_reader_peek_data_unchecked(&in);

	if (!is_time(message->pts, -TIME_LIMIT) || !is_time(message->dts, -TIME_LIMIT) ||
	    !is_time(message->epoch, -TIME_LIMIT) || !is_time(message->duration, 0) ||
	    !is_time(message->latency, 0))
		return "one of its times is out of range";
	return NULL;
}

const char *bp_gst_message_read(struct bp_gst_message *message, const struct bp_msg *msg)
{
	GstByteReader in = { .data = msg->header, .size = msg->header_size };

	if (msg->header_size < HEADER_BYTES || memcmp(msg->header, MAGIC, MAGIC_BYTES) != 0)
		return "its header is not that of a frame";
	gst_byte_reader_skip_unchecked(&in, MAGIC_BYTES);
	if (gst_byte_reader_get_uint16_le_unchecked(&in) != FORMAT_VERSION)
		return "its format is not version 1";
	message->kind = gst_byte_reader_get_uint16_le_unchecked(&in);
	message->flags = gst_byte_reader_get_uint32_le_unchecked(&in) & BP_GST_FLAGS;
	message->stream = gst_byte_reader_get_uint32_le_unchecked(&in);
	message->pts = gst_byte_reader_get_int64_le_unchecked(&in);
	message->dts = gst_byte_reader_get_int64_le_unchecked(&in);
	message->duration = gst_byte_reader_get_int64_le_unchecked(&in);
	message->offset = gst_byte_reader_get_uint64_le_unchecked(&in);
	message->offset_end = gst_byte_reader_get_uint64_le_unchecked(&in);

	if (message->kind == BP_GST_END)
		return NULL;
	if (message->kind != BP_GST_FRAME)
		return "its kind is unknown";
	if (msg->n_parts > 1)
		return "it has more than one part";
	return read_payload(message, &msg->buf);
}
