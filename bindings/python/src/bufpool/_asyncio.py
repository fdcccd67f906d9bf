"""Lets asyncio tasks wait for endpoints, through one descriptor for each connection."""
import asyncio
import collections
import contextlib
import math
import os
import threading
import weakref

from . import _native

_Future = asyncio.Future[None]
_Line = collections.OrderedDict[_Future, None]  # the tasks that wait for one event, oldest first

_lock = threading.RLock()
_watchers: "weakref.WeakKeyDictionary[_native.Connection, _Watcher]" = weakref.WeakKeyDictionary()


def _resolve(future: _Future) -> None:
    if not future.done():
        future.set_result(None)


def _wake(future: _Future, running: asyncio.AbstractEventLoop | None) -> None:
    if future.get_loop() is running:
        _resolve(future)
    else:
        with contextlib.suppress(RuntimeError):  # its loop is closed
            future.get_loop().call_soon_threadsafe(_resolve, future)


class _Watcher:
    """A connection's poll set, which the loops of several threads may share under _lock.

    Each report wakes one task. The set goes on reporting an endpoint for as long as it is ready and
    watched, so the next task follows if there is more, or if the first has been cancelled.
    """

    def __init__(self, connection: _native.Connection) -> None:
        self.fd = connection.poll_fd()
        self.endpoints: dict[int, tuple[_native.Endpoint, dict[int, _Line]]] = {}
        self.n_waits: collections.Counter[asyncio.AbstractEventLoop] = collections.Counter()

    def add(self, endpoint: _native.Endpoint, event: int, future: _Future) -> None:
        lines = self.endpoints.setdefault(id(endpoint), (endpoint, {}))[1]
        lines.setdefault(event, _Line())[future] = None
        endpoint.watch(sum(lines))

    def remove(self, endpoint: _native.Endpoint, event: int, future: _Future) -> None:
        lines = self.lines(endpoint)
        if future not in lines.get(event, ()):
            return
        del lines[event][future]
        if not lines[event]:
            del lines[event]
            if not endpoint.closed:
                endpoint.watch(sum(lines))
        if not lines:
            del self.endpoints[id(endpoint)]

    def lines(self, endpoint: _native.Endpoint) -> dict[int, _Line]:
        return self.endpoints.get(id(endpoint), (endpoint, {}))[1]

    def on_readable(self, connection: _native.Connection, loop: asyncio.AbstractEventLoop) -> None:
        with _lock:
            for cookie, events in connection.poll_ready():
                if cookie not in self.endpoints:
                    continue
                endpoint, lines = self.endpoints[cookie]
                for event in [event for event in lines if event & events]:
                    future = next(iter(lines[event]))
                    self.remove(endpoint, event, future)
                    _wake(future, loop)


async def wait(connection: _native.Connection, endpoint: _native.Endpoint, event: int,
               timeout: float) -> None:
    """Returns when the event's call is worth another try, or the time is up."""
    loop = asyncio.get_running_loop()
    future = loop.create_future()
    with _lock:
        if connection not in _watchers:
            _watchers[connection] = _Watcher(connection)
        watcher = _watchers[connection]
        if not watcher.n_waits[loop]:
            loop.add_reader(watcher.fd, watcher.on_readable, connection, loop)
        watcher.n_waits[loop] += 1

    timer = None if math.isinf(timeout) else loop.call_later(timeout, _resolve, future)
    try:
        with _lock:
            watcher.add(endpoint, event, future)
        await future
    finally:
        if timer:
            timer.cancel()
        # A forked child that drops its parent's tasks must leave the loop's epoll set alone.
        with _lock:
            if _watchers.get(connection) is watcher:
                watcher.remove(endpoint, event, future)
                watcher.n_waits[loop] -= 1
                if not watcher.n_waits[loop]:
                    del watcher.n_waits[loop]
                    loop.remove_reader(watcher.fd)


def wake_all(connection: _native.Connection, endpoint: _native.Endpoint) -> None:
    """For an endpoint that has been closed."""
    with _lock:
        watcher = _watchers.get(connection)
        for line in watcher.lines(endpoint).values() if watcher else ():
            for future in line:
                _wake(future, None)


def _after_fork_in_child() -> None:
    global _lock
    _lock = threading.RLock()
    _watchers.clear()


os.register_at_fork(after_in_child=_after_fork_in_child)
