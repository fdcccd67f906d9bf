"""The group that sets bufpoolsink and bufpoolsrc against shmsink and shmsrc."""
import contextlib
import signal
import subprocess
import time
from pathlib import Path

from . import memory
from .model import Failure, Figures, Group, Probe, Table, Target
from .processes import Process, await_line, started
from .rows import probe

SUBJECTS = ("bufpoolsink", "shmsink")
SIZES = {"1080p": 1080, "4K": 2160}
SHMSINK_TRIES = 5
# shmsink touches only as much of its area as the consumers are behind. The timed runs give it
# plenty, since it stalls when the area is full.
SHMSINK_AREA = 1 << 30
FRAMES_UNDER_WAY = 8  # about what the topic holds, and shmsink's area with a stopped consumer


def gstreamer() -> Group:
    times = {f"{name}, {count} consumer{'s' * (count > 1)}":
             {subject: probe(subject, "video", height=height, count=count)["us"]
              for subject in SUBJECTS} for name, height in SIZES.items() for count in (1, 4)}
    rates = {name: {subject: Probe(subject, "stopped", (f"height={height}", "count=4"),
                                   repeated=False)["fps"] for subject in SUBJECTS}
             for name, height in SIZES.items()}
    return Group([Table("Video between pipelines, µs a frame", times),
                  Table("Frames a second of 30 at three consumers, with a fourth stopped", rates)],
                 [Target(f"video, {label}: time over shmsink's", [cells["bufpoolsink"]],
                         [cells["shmsink"]], "at most", 1) for label, cells in times.items()])


def sample(consumer: Process) -> tuple[int, int]:
    """Its frames so far, and the time in microseconds."""
    assert consumer.stdin
    consumer.stdin.write(b"\n")
    _, frames, now = await_line(consumer, "count ").split()
    return int(frames), int(now)


def measure(build: Path, program: Path, each: Probe, ms: int) -> Figures:
    """shmsink sometimes stops for good when its area has filled up. That run is made again."""
    if each.workload == "stopped":
        return {"fps": frame_rate(build, program, each, 2)}
    for _ in range(SHMSINK_TRIES if each.subject == "shmsink" else 1):
        if rate := frame_rate(build, program, each, max(ms / 1000, 0.5)):
            return {"us": 1e6 / rate}
    raise Failure("a consumer got no frames")


def frame_rate(build: Path, program: Path, each: Probe, seconds: float) -> float:
    """That of the slowest consumer that runs, in frames a second."""
    height, count = (int(word.partition("=")[2]) for word in each.words)
    width, stopped = height * 16 // 9, each.workload == "stopped"
    area = FRAMES_UNDER_WAY * (width * height * 3 // 2 + 4096) if stopped else SHMSINK_AREA
    with contextlib.ExitStack() as stack:
        def play(pipeline: str) -> Process:
            process = stack.enter_context(started(
                ["env", f"GST_PLUGIN_PATH={build}/bindings/gstreamer/.libs",
                 f"GST_REGISTRY={build}/bench/gstreamer-registry.bin", program,
                 f"{pipeline} name=last sync=false enable-last-sample=false"]))
            stack.callback(end, process)
            await_line(process, "ready")
            return process

        # A topic holds a quarter of its pool.
        socket = stack.enter_context(
            memory.daemon(build, ["--size", f"{128 * (height // 1080) ** 2}M"])).socket
        if each.subject == "shmsink":
            source = f"shmsrc socket-path={socket}.shm is-live=true"
            sink = f"shmsink socket-path={socket}.shm shm-size={area}"
        else:
            source = f"bufpoolsrc socket={socket} topic=video"
            sink = f"bufpoolsink socket={socket} topic=video"
        play(f"videotestsrc pattern=black is-live={stopped} ! "
             f"video/x-raw,format=I420,width={width},height={height},framerate=30/1 ! {sink}")
        consumers = [play(f"{source} ! fakesink") for _ in range(count - stopped)]
        if stopped:
            option = "overflow=newest-only" if each.subject == "bufpoolsink" else ""
            play(f"{source} {option} ! fakesink").send_signal(signal.SIGSTOP)
        time.sleep(0.6 if stopped else 0.2)  # until the memory is full, or has all been touched

        before = [sample(consumer) for consumer in consumers]
        time.sleep(seconds)
        after = [sample(consumer) for consumer in consumers]
        time.sleep(0.2)
        if not stopped and sample(consumers[0])[0] == after[0][0]:
            return 0  # it has stalled during the measurement
    return min(1e6 * (last[0] - first[0]) / (last[1] - first[1])
               for first, last in zip(before, after))


def end(process: Process) -> None:
    """At the end of its input it stops its pipeline, and shmsink then removes its area."""
    assert process.stdin
    process.send_signal(signal.SIGCONT)
    process.stdin.close()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(5)
