/*
 * Plays the pipeline in its argument, and says "ready" once the element "last" has had a buffer.
 * For each line of its input, it then prints that element's count of buffers and the time.
 */
#include <gst/gst.h>
#include <stdio.h>

static GstPadProbeReturn count(GstPad *pad G_GNUC_UNUSED, GstPadProbeInfo *info G_GNUC_UNUSED,
			       gpointer n_buffers)
{
	if (g_atomic_int_add((gint *)n_buffers, 1) == 0)
		puts("ready");
	return GST_PAD_PROBE_OK;
}

int main(int argc, char **argv)
{
	static gint n_buffers;
	GError *error = NULL;

	setlinebuf(stdout);
	gst_init(&argc, &argv);
	GstElement *pipeline = argc == 2 ? gst_parse_launch(argv[1], &error) : NULL;
	if (!pipeline || error) {
		fprintf(stderr, "%s\n",
			error ? error->message : "Usage: measure-gstreamer PIPELINE");
		return 1;
	}
	g_autoptr(GstElement) last = gst_bin_get_by_name(GST_BIN(pipeline), "last");
	g_autoptr(GstPad) pad = gst_element_get_static_pad(last, "sink");
	gst_pad_add_probe(pad, GST_PAD_PROBE_TYPE_BUFFER, count, &n_buffers, NULL);
	if (gst_element_set_state(pipeline, GST_STATE_PLAYING) == GST_STATE_CHANGE_FAILURE) {
		fputs("the pipeline did not start\n", stderr);
		return 1;
	}
	for (int c; (c = getchar()) != EOF;)
		if (c == '\n')
			printf("count %d %" G_GINT64_FORMAT "\n", g_atomic_int_get(&n_buffers),
			       g_get_monotonic_time());
	gst_element_set_state(pipeline, GST_STATE_NULL);
	return 0;
}
