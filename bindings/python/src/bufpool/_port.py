"""Sending and receiving with timeouts, blocking, under asyncio and under gevent.

asyncio is imported only where it is used, since that takes longer than starting a pool.
"""
import gc
import math
import sys
import time
from typing import Callable, TypeVar

from . import _native, _watcher
from ._connection import Connection
from ._encode import Draft, encode_bytes, encode_object

T = TypeVar("T")

_COLLECT_SECONDS = 1.0  # between collections, while waiting for memory
_PAUSE_SECONDS = (0.001, 0.05)  # the least and the most between two looks, where nothing wakes us
_QUOTA_PAUSE_SECONDS = 0.01
# A connection that seems to hold nothing may have a thread that is just getting a buffer.
_REFUSALS_MAX = 10

# Looking for this first spares each message of other programs a call.
_GEVENT = "gevent.monkey"


class Deadline:
    __slots__ = ("_end",)

    def __init__(self, timeout: float | None) -> None:
        if timeout is not None and math.isnan(timeout):
            raise ValueError("the timeout is not a number")
        self._end = math.inf if timeout is None else time.monotonic() + timeout

    @property
    def endless(self) -> bool:
        return self._end == math.inf

    def left(self) -> float:
        return max(self._end - time.monotonic(), 0)


def poll_until(condition: Callable[[], T], deadline: Deadline) -> T:
    """Returns the condition's first true result, or its last one."""
    pause = _PAUSE_SECONDS[0]
    while not (result := condition()) and deadline.left():
        time.sleep(min(pause, deadline.left()))
        pause = min(2 * pause, _PAUSE_SECONDS[1])
    return result


async def poll_until_async(condition: Callable[[], T], deadline: Deadline) -> T:
    import asyncio
    pause = _PAUSE_SECONDS[0]
    while not (result := condition()) and deadline.left():
        await asyncio.sleep(min(pause, deadline.left()))
        pause = min(2 * pause, _PAUSE_SECONDS[1])
    return result


def _await_room(connection: Connection, size: int, deadline: Deadline) -> _native.Buffer | None:
    """The library waits for room in the pool, but not in the quota."""
    n_refusals = 0
    while not isinstance(buffer := connection.alloc(size, deadline.left()), _native.Buffer):
        if not deadline.left():
            return None
        n_refusals = n_refusals + 1 if buffer is False else 0
        if n_refusals == _REFUSALS_MAX:
            raise MemoryError(f"{size} bytes are more than the quota")
        time.sleep(min(_QUOTA_PAUSE_SECONDS, deadline.left()))
    return buffer


def allocate(connection: Connection, size: int, timeout: float | None,
             may_block: bool = False) -> _native.Buffer | None:
    """None if the pool stays full. Garbage may be what fills it, so this collects that too.

    `may_block` says that the thread runs no greenlets.
    """
    if _GEVENT in sys.modules and not may_block and _watcher.under_gevent():
        return _allocate_in_greenlet(connection, size, Deadline(timeout))
    try:
        # With a timeout of 0 the library would pass those who wait already.
        first = connection.alloc(size, 0 if timeout == 0 else _PAUSE_SECONDS[0])
    except ConnectionError:
        if not connection.reopen_socket_file():
            raise
        first = None
    if isinstance(first, _native.Buffer):
        return first
    deadline = Deadline(timeout)
    while True:
        connection.attachments.collect()
        buffer = _await_room(connection, size, Deadline(min(deadline.left(), _COLLECT_SECONDS)))
        if buffer is None and timeout != 0:
            # One try out of turn, so as not to fail beside free room or wait for a dead daemon.
            buffer = _await_room(connection, size, Deadline(0))
        if buffer is not None or not deadline.left():
            return buffer
        gc.collect()


def _look_for_room(connection: Connection, size: int) -> list[_native.Buffer]:
    """In a list, since an empty Buffer is false."""
    buffer = allocate(connection, size, 0, may_block=True)
    return [] if buffer is None else [buffer]


def _allocate_in_greenlet(connection: Connection, size: int,
                          deadline: Deadline) -> _native.Buffer | None:
    while True:
        found = poll_until(lambda: _look_for_room(connection, size),
                           Deadline(min(deadline.left(), _COLLECT_SECONDS)))
        if found or not deadline.left():
            return found[0] if found else None
        gc.collect()


async def allocate_async(connection: Connection, size: int,
                         deadline: Deadline) -> _native.Buffer | None:
    """No descriptor signals free memory, so this looks again and again."""
    while True:
        found = await poll_until_async(lambda: _look_for_room(connection, size),
                                       Deadline(min(deadline.left(), _COLLECT_SECONDS)))
        if found or not deadline.left():
            return found[0] if found else None
        gc.collect()


def fill(connection: Connection, draft: Draft, timeout: float | None) -> bool:
    """Gives the draft its buffer; False if the pool has no room in time."""
    while draft.buffer is None:
        buffer = allocate(connection, draft.size, timeout)
        if buffer is None:
            return False
        draft.fill(buffer)
    return True


async def fill_async(connection: Connection, draft: Draft, deadline: Deadline) -> bool:
    while draft.buffer is None:
        buffer = await allocate_async(connection, draft.size, deadline)
        if buffer is None:
            return False
        draft.fill(buffer)
    return True


class Port:
    """A native endpoint with its connection and its mode. A wait that runs out returns None."""

    __slots__ = ("connection", "native", "bytes_only", "readonly")

    def __init__(self, connection: Connection, native: _native.Endpoint, bytes_only: bool,
                 readonly: bool = False) -> None:
        self.connection = connection
        self.native = native
        self.bytes_only = bytes_only
        self.readonly = readonly

    def encode(self, obj: object, header: bytes = b"") -> Draft:
        if self.bytes_only:
            return encode_bytes(self.connection, obj, header)
        if header:
            raise ValueError("a header needs bytes_only=True")
        return encode_object(self.connection, obj)

    def send(self, draft: Draft, timeout: float | None) -> int | None:
        deadline = Deadline(timeout) if timeout else None
        sent = None
        try:
            if fill(self.connection, draft, timeout):
                if deadline:
                    timeout = deadline.left()
                assert draft.buffer is not None
                if _GEVENT in sys.modules and _watcher.under_gevent():
                    sent = self._retry_in_greenlet(lambda: self._send_now(draft), _native.POLL_SEND,
                                                   Deadline(timeout))
                else:
                    sent = self.native.send(draft.buffer, draft.header, timeout)
        finally:
            if sent is None:
                draft.abandon()
        return sent

    def _send_now(self, draft: Draft) -> int | None:
        assert draft.buffer is not None
        return self.native.send(draft.buffer, draft.header, 0)

    def recv(self, timeout: float | None) -> "_native._Received | None":
        if _GEVENT not in sys.modules or not _watcher.under_gevent():
            return self.native.recv(timeout, self.readonly)
        return self._retry_in_greenlet(lambda: self.native.recv(0, self.readonly),
                                       _native.POLL_RECV, Deadline(timeout))

    def _retry_in_greenlet(self, attempt: Callable[[], T | None], event: int,
                           deadline: Deadline) -> T | None:
        while (result := attempt()) is None and deadline.left():
            _watcher.wait_in_greenlet(self.connection, self.native, event, deadline.left())
        return result

    async def send_async(self, draft: Draft, deadline: Deadline) -> int | None:
        sent = None
        try:
            if await fill_async(self.connection, draft, deadline):
                sent = await self._retry(lambda: self._send_now(draft), _native.POLL_SEND, deadline)
        finally:
            if sent is None:
                draft.abandon()
        return sent

    async def recv_async(self, deadline: Deadline) -> "_native._Received | None":
        return await self._retry(lambda: self.native.recv(0, self.readonly), _native.POLL_RECV,
                                 deadline)

    async def _retry(self, attempt: Callable[[], T | None], event: int,
                     deadline: Deadline) -> T | None:
        """An attempt never yields to the loop, so a cancelled task has taken and sent nothing."""
        while (result := attempt()) is None and deadline.left():
            await _watcher.wait_in_task(self.connection, self.native, event, deadline.left())
        return result

    def close(self) -> None:
        self.native.close()
        _watcher.wake_all(self.connection, self.native)
        self.connection.attachments.collect()
