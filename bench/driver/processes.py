"""Child processes that end with the run, and whose failures become one line."""
import contextlib
import os
import select
import signal
import subprocess
import time
from pathlib import Path
from typing import Iterator, Sequence

from .model import Failure, Figures

LIMIT_S = 60  # for any one measurement or start-up

Command = Sequence[str | Path]
Process = subprocess.Popen[bytes]


def last_line(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    return "".join(c for c in lines[-1] if c.isprintable()) if lines else "no message"


@contextlib.contextmanager
def started(command: Command, cwd: Path | None = None) -> Iterator[Process]:
    """Runs it in a process group of its own, which is stopped when the block ends."""
    try:
        process = subprocess.Popen(command, cwd=cwd, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                   stderr=subprocess.STDOUT, bufsize=0, start_new_session=True)
    except OSError as error:
        raise Failure(f"cannot run {command[0]}: {error.strerror}") from error
    with process:
        try:
            yield process
        finally:
            for number in (signal.SIGTERM, signal.SIGKILL):
                if process.poll() is None:
                    os.killpg(process.pid, number)
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        process.wait(5)


def output_of(command: Command) -> str:
    with started(command) as process:
        try:
            output = process.communicate(timeout=LIMIT_S)[0]
        except subprocess.TimeoutExpired as error:
            raise Failure(f"no end after {LIMIT_S} s") from error
    if process.returncode != 0:
        raise Failure(f"{last_line(output)} (status {process.returncode})")
    return output.decode(errors="replace")


def await_line(process: Process, text: str) -> str:
    """Returns the first line of its output that contains `text`."""
    assert process.stdout
    deadline = time.monotonic() + LIMIT_S
    output = b""
    while select.select([process.stdout], [], [], max(deadline - time.monotonic(), 0))[0]:
        more = process.stdout.read(4096)
        if not more:
            raise Failure(last_line(output))
        output += more
        for line in output.decode(errors="replace").split("\n")[:-1]:
            if text in line:
                return line
    raise Failure(f"not ready after {LIMIT_S} s")


def parse_figures(output: str) -> Figures:
    """Reads the lines "NAME NUMBER", and skips a peer's chatter."""
    figures = {}
    for line in output.splitlines():
        with contextlib.suppress(ValueError):
            name, value = line.split()
            figures[name] = float(value)
    if not figures:
        raise Failure(f"no figures: {last_line(output.encode())}")
    return figures
