/*
 * A live frame belongs to a moment. Its message has the epoch of the publisher's pipeline, and the
 * source shifts its timestamps by the difference between the two pipelines' epochs.
 *
 * Other frames keep their timestamps, and a segment makes the first of them due when it arrives.
 * That also goes for a live stream that a player or a bridge has sent on, whose epoch is of another
 * time or host. Such a message comes from another origin than the one that it names.
 */
#include "timing.h"

/* An audio device's clock moves in steps. Following each one would make the timestamps jitter. */
#define DRIFT_TOLERANCE ((gint64)(20 * GST_MSECOND))

static gboolean is_monotonic(GstClock *clock)
{
	GstClockType type;

	if (G_OBJECT_TYPE(clock) != GST_TYPE_SYSTEM_CLOCK)
		return FALSE;
	g_object_get(clock, "clock-type", &type, NULL);
	return type == GST_CLOCK_TYPE_MONOTONIC;
}

gint64 bp_gst_epoch(GstElement *element)
{
	g_autoptr(GstClock) clock = gst_element_get_clock(element);
	const GstClockTime base_time = gst_element_get_base_time(element);

	if (!clock)
		return BP_GST_NO_TIME;
	if (is_monotonic(clock))
		return (gint64)base_time;
	return g_get_monotonic_time() * 1000 - GST_CLOCK_DIFF(base_time, gst_clock_get_time(clock));
}

static void begin_segment(struct bp_gst_timeline *timeline, GstBaseSrc *source, gint64 shift)
{
	GstSegment segment;

	/* An offset, unlike a later start, leaves the timestamps before it inside the segment. */
	gst_segment_init(&segment, GST_FORMAT_TIME);
	segment.base = (guint64)MAX(shift, 0);
	segment.offset = (guint64)MAX(-shift, 0);
	gst_base_src_new_segment(source, &segment);
	timeline->running_shift = shift;
}

static void place_on_arrival(struct bp_gst_timeline *timeline, GstBaseSrc *source, gint64 first)
{
	const GstClockTime now = gst_element_get_current_running_time(GST_ELEMENT(source));
	const gint64 due = MAX(GST_CLOCK_TIME_IS_VALID(now) ? (gint64)now : 0, timeline->end);

	/* A stream with reordered frames may start to decode before time 0. */
	timeline->shift = MAX(-first, 0);
	begin_segment(timeline, source, due - (first + timeline->shift));
}

static GstClockTime shifted(gint64 time, gint64 shift)
{
	return time == BP_GST_NO_TIME ? GST_CLOCK_TIME_NONE : (GstClockTime)MAX(time + shift, 0);
}

void bp_gst_timeline_stamp(struct bp_gst_timeline *timeline, GstBaseSrc *source,
			   const struct bp_gst_message *message, guint64 origin, GstBuffer *buffer)
{
	const gint64 time = message->dts != BP_GST_NO_TIME ? message->dts : message->pts;

	GST_BUFFER_DURATION(buffer) = shifted(message->duration, 0);
	if (time == BP_GST_NO_TIME)
		return;

	const gint64 epoch = message->epoch != BP_GST_NO_TIME && message->origin == origin
				     ? bp_gst_epoch(GST_ELEMENT(source))
				     : BP_GST_NO_TIME;
	const gboolean live = epoch != BP_GST_NO_TIME;
	const GstClockTime base_time = gst_element_get_base_time(GST_ELEMENT(source));
	const gboolean anew =
		!timeline->placed || live != timeline->live || base_time != timeline->base_time;

	if (live) {
		const gint64 shift = message->epoch - epoch;

		if (anew || ABS(shift - timeline->shift) > DRIFT_TOLERANCE)
			timeline->shift = shift;
		if (timeline->running_shift != 0)
			begin_segment(timeline, source, 0);
	} else if (anew) {
		place_on_arrival(timeline, source, time);
	}
	timeline->placed = TRUE;
	timeline->live = live;
	timeline->base_time = base_time;

	GST_BUFFER_PTS(buffer) = shifted(message->pts, timeline->shift);
	GST_BUFFER_DTS(buffer) = shifted(message->dts, timeline->shift);

	/* Times near the format's limits may add up to more than fits; they are then ignored. */
	gint64 end;
	if (!__builtin_add_overflow(time + timeline->shift, timeline->running_shift, &end) &&
	    !__builtin_add_overflow(end, MAX(message->duration, 0), &end) && end < G_MAXINT64 / 2)
		timeline->end = end;
}
