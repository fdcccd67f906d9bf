"""The group that sets two pools and their bridges against a direct client of one NATS server."""
import contextlib
import tempfile
from pathlib import Path

from . import memory
from .model import Figures, Group, Probe, Table, Target
from .processes import Command, await_line, output_of, parse_figures, started
from .rows import KIB, probe, size_text

SUBJECTS = ("bridge", "libnats")
FRAME_BYTES = 24 * KIB * KIB  # 25 MB, about a 4K frame in RGB
KINDS = {"topic": "topic", "jobs": "channel"}


def bridge() -> Group:
    rows = {f"{workload}, {size_text(size)}":
            {subject: probe(subject, workload, size=size)["ns"] for subject in SUBJECTS}
            for workload in KINDS for size in (4 * KIB, 512 * KIB, FRAME_BYTES)}
    return Group([Table("Through a NATS server, ns each", rows)],
                 [Target(f"{label}: the bridge's rate over libnats's", [cells["libnats"]],
                         [cells["bridge"]], "at least", 0.8) for label, cells in rows.items()])


def bridged_pool(stack: contextlib.ExitStack, build: Path, url: str, route: str) -> Path:
    """Starts a pool and its bridge, and returns the pool's socket."""
    socket = stack.enter_context(memory.daemon(build, [])).socket
    process = stack.enter_context(started(
        [build / "bridge/bufpool-bridge", "--server", url, "--socket", socket, route, "bench"]))
    await_line(process, "receiving from" if route.startswith("--recv") else "connected to")
    return socket


def measure(build: Path, program: Path, each: Probe, ms: int) -> Figures:
    """With a new server on loopback, whose store is on the build's disk."""
    command: Command = [program, each.workload, each.words[0].removeprefix("size="), str(ms)]
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-nats.", dir=build))
        server = stack.enter_context(started(
            ["nats-server", "--addr", "127.0.0.1", "--port", "-1", "--js", "--store_dir", store]))
        url = "nats://" + await_line(server, "Listening for client connections").split()[-1]
        ends: Command = [url] if each.subject == "libnats" else [
            bridged_pool(stack, build, url, f"--{direction}-{KINDS[each.workload]}")
            for direction in ("send", "recv")]
        output = output_of([*command, *ends])
    return parse_figures(output)
