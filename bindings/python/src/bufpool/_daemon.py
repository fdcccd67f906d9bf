"""Starts the daemon of a private pool, which ends by itself with its last client."""
import contextlib
import os
import resource
import select
import subprocess
import tempfile
import time
from pathlib import Path

from . import _native

_PACKAGE = Path(__file__).parent
_CHUNK_BYTES = 16 << 20
_MAX_BYTES = 1 << 40
SOCKET_PATH_MAX = 107
_START_SECONDS = 30

# A pool takes about nine times its size in address space, and the program needs some too.
_ADDRESS_SPACE_FACTOR = 24


def _cgroup_limits() -> list[int]:
    """The memory limits of this process's control group and of those above it."""
    limits = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text(errors="surrogateescape").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for each in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{each}/{file}")
                                      .read_text()))
    return limits


def default_size() -> int:
    """Half of the memory that the process may use. Only what is in use is committed."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    size = min([memory, *_cgroup_limits()]) // 2
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        size = min(size, address_space // _ADDRESS_SPACE_FACTOR)
    return min(max(size - size % _CHUNK_BYTES, _CHUNK_BYTES), _MAX_BYTES)


def _new_socket_path() -> bytes:
    name = f"/bufpool-{os.urandom(12).hex()}/socket"
    path = os.fsencode(tempfile.gettempdir() + name)
    return path if len(path) <= SOCKET_PATH_MAX else os.fsencode("/tmp" + name)


def _launch(path: bytes, log_fd: int) -> None:
    size = os.environ.get("BUFPOOL_PRIVATE_SIZE") or str(default_size())

    # The daemon makes the socket's folder, and removes it. The path goes by the environment, which
    # other users cannot read, so that none of them can make that folder first.
    environment = {b"BUFPOOL_SOCKET": path, b"BUFPOOL_LOG_LEVEL": b"error",
                   b"LD_LIBRARY_PATH": os.fsencode(_PACKAGE / "lib")}

    # The shell leaves at once, so the daemon is no child for os.wait() to wait for. In a session
    # of its own, it is not hit by Ctrl-C or by a signal to the program's process group.
    subprocess.run(["/bin/sh", "-c", '"$@" &', "sh", _PACKAGE / "bin/bufpoold",
                    "--exit-when-unused", "--policy", "packed", f"--size={size}"],
                   stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=log_fd, cwd="/",
                   env=environment, start_new_session=True)


def start(connection_type: "type[_native._C]") -> "_native._C":
    """Starts a daemon, and returns the first connection to it."""
    path = _new_socket_path()
    read_fd, write_fd = os.pipe()
    with open(read_fd, "rb", buffering=0) as log:
        try:
            _launch(path, write_fd)
        finally:
            os.close(write_fd)

        complaints = select.poll()
        complaints.register(log, select.POLLIN)
        deadline = time.monotonic() + _START_SECONDS
        while not complaints.poll(1):
            try:
                return connection_type(path)
            except ConnectionResetError:
                break
            except (FileNotFoundError, ConnectionRefusedError):
                if time.monotonic() > deadline:
                    raise TimeoutError("the daemon of the private pool did not start") from None
        cause = log.read(4096).decode(errors="replace").strip() or "the daemon has ended"
    raise OSError(f"cannot start a private pool: {cause}")
