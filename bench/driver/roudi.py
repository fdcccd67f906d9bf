"""An iox-roudi for the length of a run.

iceoryx has fixed names in /tmp and /dev/shm. In a mount namespace with its own two, it meets no
other iceoryx on the machine and leaves nothing behind. Without one, iox-roudi refuses to start
beside another, and the iceoryx measurements then fail rather than join that one.
"""
import contextlib
import sys
from pathlib import Path
from typing import Iterator

from .model import Failure
from .processes import Command, await_line, output_of, started

UNSHARE = ("unshare", "--user", "--map-root-user", "--mount", "sh", "-c",
           'mount -t tmpfs tmpfs /tmp && mount -t tmpfs tmpfs /dev/shm && exec "$@"', "sh")


@contextlib.contextmanager
def roudi(config: Path, programs: Path) -> Iterator[Command]:
    """Yields the start of a command that runs ./PROGRAM of `programs` as its client."""
    private: Command = UNSHARE
    try:
        output_of([*private, "true"])
    except Failure as failure:
        print(f"bench: iox-roudi runs without a namespace: {failure}", file=sys.stderr)
        private = ()

    # Both folders may lie under /tmp, so they are reached as working directories.
    command = [*private, "iox-roudi", "--log-level", "error", "--config-file", config.name]
    with started(command, cwd=config.parent) as process:
        await_line(process, "RouDi is ready for clients")
        if private:
            yield ["nsenter", f"--target={process.pid}", "--user", "--mount",
                   "--preserve-credentials", f"--wd={programs}"]
        else:
            yield ["env", f"--chdir={programs}"]
