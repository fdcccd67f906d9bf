"""How the descendants of a process reach its private pool.

The socket's path is not enough. Its folder may be cleaned away, and after setuid() it is closed to
the process. So each process keeps a descriptor of the socket's file, connects through that, and
hands it down. A forked child inherits all of this. Any other learns the pool's address from

    the preparation data   which a child of spawn or forkserver reads before it imports anything
    the process's _config  which it gets only after its main module has been imported; children of
                           release 0.2, and those of other launchers such as loky, look here
    the environment        which is all that the fork server has when it preloads modules
"""
import contextlib
import fcntl
import importlib
import multiprocessing
import multiprocessing.context
import multiprocessing.reduction
import multiprocessing.spawn
import os
import resource
import sys
from typing import Any, NamedTuple

_KEY = "bufpool_private_pool"
_VARIABLE = "BUFPOOL_PARENTS_POOL"

# Far above the numbers that a program gets again after it has closed all of its descriptors.
_HIGH_FD = 512


class SocketFile:
    """A descriptor of a socket's file. Connecting to `path` reaches that socket."""

    def __init__(self, path: bytes) -> None:
        self.fd = os.open(path, os.O_PATH)
        self._status = os.fstat(self.fd)
        with contextlib.suppress(OSError):
            low = self.fd
            self.fd = fcntl.fcntl(low, fcntl.F_DUPFD_CLOEXEC,
                                  min(_HIGH_FD, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2))
            os.close(low)
        self.path = b"/proc/self/fd/%d" % self.fd

    def is_open(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self.fd), self._status)
        except OSError:
            return False

    def reopen(self, path: bytes) -> bool:
        """True if the program had closed the descriptor, and it is back under the same number."""
        if self.is_open():
            return False
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            fd = os.open(path, os.O_PATH)
            if fd != self.fd:
                opened.callback(os.close, fd)
                if (fd := fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, self.fd)) != self.fd:
                    os.close(fd)
        return self.is_open()

    def close(self) -> None:
        if self.is_open():
            os.close(self.fd)


class Address(NamedTuple):
    path: bytes
    pool_id: bytes
    descriptors: tuple[bytes, ...] = ()  # paths in /proc that may lead to the socket too


def _config() -> dict[str, Any]:
    config: dict[str, Any] = getattr(multiprocessing.current_process(), "_config", {})
    return config


def _is_fork_server() -> bool:
    return any("from multiprocessing.forkserver import main" in word for word in sys.orig_argv)


def parents_pool() -> Address | None:
    """After hand_down(), the pool that was given there."""
    if prepared := vars(multiprocessing).get(_KEY):
        path, pool_id, inherited = prepared
        return Address(path, pool_id,
                       (b"/proc/self/fd/%d" % inherited.detach(),) if inherited else ())
    if _KEY in _config():
        return Address(*_config()[_KEY])
    if _is_fork_server() and _VARIABLE in os.environ:
        pool_id, descriptor, path = os.fsencode(os.environ[_VARIABLE]).split(b" ", 2)
        return Address(path, bytes.fromhex(pool_id.decode()), (descriptor,))
    return None


class _Preparation:
    """Unpickling this stores the address in the module multiprocessing.

    It names nothing of this package, which the child cannot import until it has read all of the
    preparation data, and with it the parent's sys.path.
    """

    def __init__(self, address: Address, socket_file: SocketFile | None) -> None:
        self.address = address
        self.socket_file = socket_file

    def fd(self) -> int:
        """-1 if there is none to hand down."""
        if self.socket_file is None:
            return -1
        self.socket_file.reopen(self.address.path)
        return self.socket_file.fd if self.socket_file.is_open() else -1

    def __reduce__(self) -> tuple[Any, ...]:
        fd = self.fd() if multiprocessing.context.get_spawning_popen() else -1
        inherited = multiprocessing.reduction.DupFd(fd) if fd >= 0 else None
        return (importlib.import_module, ("multiprocessing",),
                {_KEY: (self.address.path, self.address.pool_id, inherited)})


_preparation: _Preparation | None = None


def _extend_preparation_data() -> None:
    """multiprocessing has no hook for this. The child ignores an entry that it does not know."""
    original = multiprocessing.spawn.get_preparation_data

    def get_preparation_data(name: str) -> dict[str, Any]:
        assert _preparation
        path, pool_id, _ = _preparation.address

        # This is also called just before the fork server is started.
        os.environ[_VARIABLE] = (f"{pool_id.hex()} /proc/{os.getpid()}/fd/{_preparation.fd()} "
                                 f"{os.fsdecode(path)}")
        return original(name) | {_KEY: _preparation}

    multiprocessing.spawn.get_preparation_data = get_preparation_data


def hand_down(address: Address, socket_file: SocketFile | None) -> None:
    """Makes this the private pool of the children that are started from now on."""
    global _preparation
    previous, _preparation = _preparation, _Preparation(address, socket_file)
    if previous is None:
        _extend_preparation_data()
    vars(multiprocessing).pop(_KEY, None)
    _config()[_KEY] = address.path, address.pool_id
