/* bufpoolsrc: a live source of the buffers that are published on a topic. */
#ifndef BP_GST_SOURCE_H
#define BP_GST_SOURCE_H

#include <gst/base/gstpushsrc.h>

G_DECLARE_FINAL_TYPE(GstBufpoolSrc, gst_bufpool_src, GST, BUFPOOL_SRC, GstPushSrc)

#endif
