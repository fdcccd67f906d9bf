"""What a pool's memory comes to, by its own figures and by the kernel's."""
import contextlib
import json
import re
import tempfile
import time
from pathlib import Path
from typing import Iterator

from .model import Failure, Figures
from .processes import LIMIT_S, Command, await_line, output_of, parse_figures, started


class Daemon:
    def __init__(self, build: Path, pid: int, socket: Path) -> None:
        self.build = build
        self.proc = Path(f"/proc/{pid}")
        self.socket = socket
        self.client: Command = ["env", f"BUFPOOL_SOCKET={socket}"]

    def stat(self) -> dict[str, int]:
        figures: dict[str, int] = json.loads(
            output_of([*self.client, self.build / "tools/bufpool", "stat", "--json"]))
        return figures

    def region_bytes(self) -> int:
        """Every page that the kernel has given the region, mapped or not."""
        blocks = {}
        for fd in (self.proc / "fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                if str(fd.readlink()).startswith("/memfd:"):
                    status = fd.stat()
                    blocks[status.st_ino] = status.st_blocks
        if not blocks:
            raise Failure("the daemon has no memfd open")
        return 512 * sum(blocks.values())

    def status(self, pattern: str) -> int:
        """The sum of the fields of /proc/PID/status whose names match."""
        text = (self.proc / "status").read_text()
        return sum(int(value) for value in re.findall(rf"^(?:{pattern}):\s*(\d+)", text, re.M))


@contextlib.contextmanager
def daemon(build: Path, options: Command) -> Iterator[Daemon]:
    with tempfile.TemporaryDirectory(prefix="bufpool-bench.") as folder:
        socket = Path(folder, "socket")
        with started([build / "daemon/bufpoold", "--socket", socket, *options]) as process:
            deadline = time.monotonic() + LIMIT_S
            while not socket.exists():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise Failure("bufpoold did not start")
                time.sleep(0.01)
            yield Daemon(build, process.pid, socket)


def held(build: Path, options: Command, workload: Command) -> Figures:
    """Looks at a pool while the workload holds its buffers, with no trim and no wait."""
    with daemon(build, options) as pool, started([*pool.client, *workload]) as holder:
        requested = parse_figures(await_line(holder, "requested_bytes"))["requested_bytes"]
        # Until it holds still: a chunk that is being committed must not pass for metadata.
        stat = pool.stat()
        for _ in range(100):
            resident = pool.region_bytes()
            time.sleep(0.05)
            later = pool.stat()
            if (later["committed_bytes"], pool.region_bytes()) == (stat["committed_bytes"],
                                                                   resident):
                metadata = resident - stat["committed_bytes"]
                return {"ratio": stat["committed_bytes"] / requested,
                        "metadata_percent": 100 * metadata / stat["live_bytes"]}
            stat = later
    raise Failure("the pool's memory did not come to rest")


def idle(build: Path, workload: Command) -> Figures:
    """A daemon whose only client has left. The decay time is short, so a timer would show."""
    with daemon(build, ["--size", "64G", "--decay", "100ms"]) as pool:
        output_of([*pool.client, *workload])
        time.sleep(1)
        sleeps = pool.status("voluntary_ctxt_switches")
        time.sleep(2)
        return {"wake_ups": pool.status("voluntary_ctxt_switches") - sleeps,
                "mib": (1024 * pool.status("RssAnon|RssFile") + pool.region_bytes()) / (1 << 20)}
