/*
 * An element's connection to the pool, and its endpoint on the topic.
 *
 * GStreamer's buffers may outlive the element that made them. So the connection is counted, and
 * each memory that lies in the pool has a reference to it.
 */
#ifndef BP_GST_CONNECTION_H
#define BP_GST_CONNECTION_H

#include <bufpool.h>
#include <gst/gst.h>

struct bp_gst_connection {
	bp_pool *pool;
};

struct bp_gst_connection *bp_gst_connection_ref(struct bp_gst_connection *connection);
void bp_gst_connection_unref(struct bp_gst_connection *connection);

/* What both elements have. The element's object lock guards the strings and `connection`. */
struct bp_gst_port {
	char *socket;
	char *topic;
	struct bp_gst_connection *connection;
	bp_endpoint *endpoint;
};

/* The properties of a port. An element numbers its own from BP_GST_PROP_OWN. */
enum {
	BP_GST_PROP_SOCKET = 1,
	BP_GST_PROP_TOPIC,
	BP_GST_PROP_OWN
};

void bp_gst_port_install_properties(GObjectClass *class);

/* The field that holds BP_GST_PROP_SOCKET or BP_GST_PROP_TOPIC. */
char **bp_gst_port_property(struct bp_gst_port *port, guint id);

/* On failure, it posts an error from `element`. */
gboolean bp_gst_port_open(struct bp_gst_port *port, GstElement *element,
			  const struct bp_endpoint_options *options);
void bp_gst_port_close(struct bp_gst_port *port, GstElement *element);
void bp_gst_port_fini(struct bp_gst_port *port);

/* While it is interrupted, a call on the connection gives -EINTR instead of waiting. */
void bp_gst_port_set_interrupted(struct bp_gst_port *port, GstElement *element,
				 gboolean interrupted);

#endif
