/* The format of a stream's messages. docs/gstreamer.md defines it, and frames.py follows it too. */
#ifndef BP_GST_MESSAGE_H
#define BP_GST_MESSAGE_H

#include <bufpool.h>
#include <gst/gst.h>

#define BP_GST_NO_TIME G_MININT64
#define BP_GST_PLANES_MAX 256
#define BP_GST_CAPS_MAX (1U << 20) /* bytes of text */

enum bp_gst_kind {
	BP_GST_FRAME = 1,
	BP_GST_END = 2
};

struct bp_gst_plane {
	guint64 offset;
	guint64 stride; /* for planar audio, the bytes of the channel's samples */
};

/* A message's header and payload. An end has only `kind` and `stream`. */
struct bp_gst_message {
	guint16 kind;
	guint32 flags; /* GstBufferFlags */
	guint32 stream; /* changes when the times start anew */
	gint64 pts, dts, duration; /* the first two are the publisher's running times */
	guint64 offset, offset_end;

	guint64 origin; /* of the publisher that measured `epoch` */
	gint64 epoch; /* of a live stream: CLOCK_MONOTONIC at running time 0 */
	gint64 latency;
	const char *caps; /* not terminated; once read, it lies in shared memory */
	guint32 caps_bytes;
	guint32 n_planes;
	struct bp_gst_plane planes[BP_GST_PLANES_MAX];
};

/* The flags that describe a buffer's content, and not the GstBuffer that holds it. */
#define BP_GST_FLAGS (~(guint32)((GST_MINI_OBJECT_FLAG_LAST - 1) | GST_BUFFER_FLAG_TAG_MEMORY))

gsize bp_gst_message_payload_bytes(const struct bp_gst_message *message);

/* Fills the header and, for a frame, `msg->buf`, which has the size given above. */
void bp_gst_message_write(const struct bp_gst_message *message, struct bp_msg *msg);

/* Returns NULL, or what is wrong with the message. */
const char *bp_gst_message_read(struct bp_gst_message *message, const struct bp_msg *msg);

#endif
