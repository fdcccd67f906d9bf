/* Turns a publisher's times into those of a source's pipeline. */
#ifndef BP_GST_TIMING_H
#define BP_GST_TIMING_H

#include "message.h"

#include <gst/base/gstbasesrc.h>

/* CLOCK_MONOTONIC at the playing element's running time 0; BP_GST_NO_TIME if it has no clock. */
gint64 bp_gst_epoch(GstElement *element);

/* All zeros before the first frame. */
struct bp_gst_timeline {
	gboolean placed; /* the publisher's stream has a place in this pipeline's time */
	gboolean live;
	GstClockTime base_time; /* of this pipeline; it changes after a pause or a flush */
	gint64 shift; /* what is added to each timestamp */
	gint64 running_shift; /* what the segment adds to that, to give the running time */
	gint64 end; /* the running time at which the frames so far end */
};

/*
 * Sets the buffer's times, and begins a new segment where one is needed. Call it from the source's
 * `create`. `origin` is that of the publisher that has sent the message.
 */
void bp_gst_timeline_stamp(struct bp_gst_timeline *timeline, GstBaseSrc *source,
			   const struct bp_gst_message *message, guint64 origin, GstBuffer *buffer);

#endif
