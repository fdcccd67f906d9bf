"""A process's connections: one for each pool that it uses, and their way into its children."""
import contextlib
import functools
import multiprocessing
import multiprocessing.context
import multiprocessing.reduction
import os
import threading
import weakref
from typing import Any

from . import _daemon, _native
from ._attachments import Attachments

# multiprocessing hands a process's `_config` down to its children, under every start method.
_CONFIG_KEY = "bufpool_private_pool"


class Connection(_native.Connection):
    """It closes when no Pool, endpoint, buffer or view refers to it any more."""

    def __init__(self, path: bytes) -> None:
        self.path = path
        self.id = self.pool_id()
        self.attachments = Attachments(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.path, self.id, self is _private)


_lock = threading.RLock()
_by_id: weakref.WeakValueDictionary[bytes, Connection] = weakref.WeakValueDictionary()
_private: Connection | None = None


def open_connection(path: str | bytes | os.PathLike[Any] | None) -> Connection:
    """To the pool at `path`, else at $BUFPOOL_SOCKET, else to the private pool."""
    if path is None:
        path = os.environ.get("BUFPOOL_SOCKET") or None
    if path is None:
        return _private_pool()

    # Only a new connection tells which pool is at that path now.
    return _shared(Connection(_absolute(os.fsencode(path))))


def _absolute(path: bytes) -> bytes:
    """Children may have another working folder. A path too long for a socket stays as it is."""
    absolute = os.path.abspath(path) if path else path
    return absolute if len(absolute) <= _daemon.SOCKET_PATH_MAX else path


def _shared(connection: Connection) -> Connection:
    """With one connection to a pool, an address shows whether an array lies in that pool."""
    with _lock:
        connection = _by_id.setdefault(connection.id, connection)
    connection.attachments.collect()
    return connection


def _config() -> dict[str, Any]:
    config: dict[str, Any] = getattr(multiprocessing.current_process(), "_config", {})
    return config


def _private_pool() -> Connection:
    global _private
    with _lock:
        if _private is None and _CONFIG_KEY in _config():
            with contextlib.suppress(OSError):
                path, pool_id = _config()[_CONFIG_KEY]
                _private = _find(path, pool_id, False)
        if _private is None:
            _private = _shared(_daemon.start(Connection))
        _config()[_CONFIG_KEY] = (_private.path, _private.id)
        return _private


def _find(path: bytes, pool_id: bytes, private: bool) -> Connection:
    """The connection to one particular pool, which another process has named."""
    global _private
    connection = _by_id.get(pool_id) or Connection(path)
    if connection.id != pool_id:
        raise ConnectionError(f"another pool has replaced the one at {os.fsdecode(path)!r}")
    connection = _shared(connection)
    with _lock:
        if private and _private is None:
            _private = connection
    return connection


class _Handover:
    """Keeps a pool and its temporary channels alive while a spawned child starts.

    The parent may drop its objects, or die, before the child has connected. So multiprocessing's
    record of the child holds endpoints of its own, and the child inherits the parent's lease, which
    keeps the parent's connection alive. The child closes the lease once it has unpickled all that
    it was given.
    """

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.endpoints: list[_native.Endpoint] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return _InheritedLease, (multiprocessing.reduction.DupFd(self.connection.lease_fd()),)


class _InheritedLease:
    def __init__(self, inherited: Any) -> None:
        weakref.finalize(self, os.close, inherited.detach())


def hand_over(connection: Connection, endpoint: _native.Endpoint | None = None) -> object:
    """Returns what to pickle beside an object of this pool. `endpoint` is one to hold open."""
    child = multiprocessing.context.get_spawning_popen()
    if child is None:
        return None
    handovers = vars(child).setdefault("_bufpool_handovers", {})
    handover = handovers.setdefault(connection.id, _Handover(connection))
    if endpoint:
        endpoint.open()
        handover.endpoints.append(endpoint)
    return handover


def _after_fork_in_child() -> None:
    global _lock, _private
    _native.announce_fork(False)
    _lock = threading.RLock()

    # One that did not make it across the fork must not stand in for a new one to the same pool.
    for connection in list(_by_id.values()):
        try:
            connection.pool_id()
        except ConnectionError:
            del _by_id[connection.id]
            if connection is _private:
                _private = None


os.register_at_fork(before=functools.partial(_native.announce_fork, True),
                    after_in_parent=functools.partial(_native.announce_fork, False),
                    after_in_child=_after_fork_in_child)
