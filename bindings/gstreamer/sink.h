/* bufpoolsink: publishes each buffer on a topic. */
#ifndef BP_GST_SINK_H
#define BP_GST_SINK_H

#include <gst/base/gstbasesink.h>

G_DECLARE_FINAL_TYPE(GstBufpoolSink, gst_bufpool_sink, GST, BUFPOOL_SINK, GstBaseSink)

#endif
