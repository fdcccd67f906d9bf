"""Prints the brightness of the newest frame that GStreamer has published on the topic "camera"."""
import bufpool
import bufpool.frames

with bufpool.frames.Subscriber(bufpool.connect(), "camera", overflow="newest-only") as camera:
    for frame in camera:
        print(f"{frame.pts} ns: brightness {frame.planes[0].mean():.0f}", flush=True)
