"""Holds what an unbounded Queue is given while its channel or its pool is full.

A draft that finds the channel full waits here with its buffer. One that finds the pool full holds
its sender back, since the consumers are making room. But they may be stuck themselves, as when a
program puts all of its tasks before it gets any result. So each time that a queue stalls, its
sender is allowed to spill more drafts to the heap. The allowance grows fourfold, so that a program
meets only a few stalls however much it puts.

A signal handler may call put() between any two instructions of another put(). Therefore a sender
only appends to the deque and waits for no lock, and only the one feeder thread removes from it.
"""
import collections
import errno
import multiprocessing.util
import os
import time
import weakref
from typing import Any

from ._encode import Draft
from ._errors import log
from ._port import Deadline, Port, allocate, fill, fill_async, poll_until, poll_until_async
from ._watcher import unpatched

STALL_SECONDS = 1.5  # without a message leaving the queue or the backlog
_EXIT_PRIORITY = -5  # as multiprocessing.Queue's: after the children have been joined
_RETRY_SECONDS = 0.01
_FIRST_ALLOWANCE_SHARE = 16  # of the pool's size
_ALLOWANCE_GROWTH = 4
_ALLOWANCE_SECONDS = 5  # it lapses when nothing has been in the heap for so long
_WARNING_SECONDS = 10

_backlogs: "weakref.WeakSet[Backlog]" = weakref.WeakSet()


def _send(port: Port, draft: Draft, timeout: float | None) -> bool:
    """After False, the draft may need a new buffer."""
    assert draft.buffer is not None
    try:
        return port.native.send(draft.buffer, draft.header, timeout, draft.ranges) is not None
    except BufferError:
        draft.do_without_parts()
        return draft.buffer is not None and _send(port, draft, timeout)
    except OSError as error:
        if error.errno != errno.ENOSPC:  # the pool's table of headers is as full as the channel
            raise
        return False


class Backlog:
    """A thread feeds the channel while there is a backlog, and the process waits for it at exit."""

    def __init__(self) -> None:
        # Each has its port, which so stays open after the queue's close().
        self.drafts: collections.deque[tuple[Port, Draft]] = collections.deque()
        self._n_fed = 0

        self._spilled: dict[Draft, int] = {}  # those in the heap, with their sizes
        self._spilled_bytes = 0  # threads can make it inexact, until the heap is empty again
        self._allowance_bytes = 0
        self._allowance_used_at = 0.0

        self._feeding = unpatched("_thread", "allocate_lock")()  # nobody waits for it
        self._starting: list[bool] = []  # not empty until the newest thread has begun
        self._join_at_exit: Any = None
        self._join_cancelled = False

    def put(self, port: Port, draft: Draft, timeout: float | None) -> bool:
        """False if the pool has no room in time. Only a put without a timeout spills."""
        if timeout is not None:
            if not self._fill(port, draft, timeout):
                return False
        elif self._spilled or not fill(port.connection, draft, self._first_wait_seconds()
                                       if self._allowance_bytes else STALL_SECONDS):
            while not self._spill(port, draft):
                before = self._progress(port)
                if self._spilled:
                    poll_until(lambda: self._may_go_on(draft), Deadline(STALL_SECONDS))
                elif fill(port.connection, draft, STALL_SECONDS):
                    break
                self._allow_more_if_stalled(port, draft, before)
        if draft.buffer is None or self.drafts or not _send(port, draft, 0):
            self._append(port, draft)
        return True

    async def put_async(self, port: Port, draft: Draft, deadline: Deadline) -> bool:
        connection = port.connection
        if not deadline.endless:
            if not (await poll_until_async(lambda: self._may_fill(draft), deadline)
                    and await fill_async(connection, draft, deadline)):
                return False
        elif self._spilled or not await fill_async(connection, draft,
                                                   Deadline(self._first_wait_seconds())):
            while not self._spill(port, draft):
                before = self._progress(port)
                if self._spilled:
                    await poll_until_async(lambda: self._may_go_on(draft), Deadline(STALL_SECONDS))
                elif await fill_async(connection, draft, Deadline(STALL_SECONDS)):
                    break
                self._allow_more_if_stalled(port, draft, before)
        if draft.buffer is None or self.drafts or not _send(port, draft, 0):
            self._append(port, draft)
        return True

    def _may_fill(self, draft: Draft) -> bool:
        """A draft must not take the room that those ahead of it in the heap are waiting for."""
        return not self._spilled or draft.buffer is not None

    def _fill(self, port: Port, draft: Draft, timeout: float) -> bool:
        if self._spilled:
            deadline = Deadline(timeout)
            if not poll_until(lambda: self._may_fill(draft), deadline):
                return False
            timeout = deadline.left()
        return fill(port.connection, draft, timeout)

    # Spilling

    def _first_wait_seconds(self) -> float:
        if (self._allowance_bytes
                and time.monotonic() > self._allowance_used_at + _ALLOWANCE_SECONDS):
            self._allowance_bytes = 0
        return _RETRY_SECONDS if self._allowance_bytes else STALL_SECONDS

    def _is_allowed(self, draft: Draft) -> bool:
        return self._spilled_bytes + draft.size <= self._allowance_bytes

    def _may_go_on(self, draft: Draft) -> bool:
        return not self._spilled or self._is_allowed(draft)

    def _progress(self, port: Port) -> tuple[int, int]:
        return self._n_fed, port.native.depth()[0]

    def _allow_more_if_stalled(self, port: Port, draft: Draft, before: tuple[int, int]) -> None:
        n_fed, depth = self._progress(port)
        if n_fed == before[0] and depth >= before[1] and not self._is_allowed(draft):
            self._allowance_bytes = max(_ALLOWANCE_GROWTH * self._allowance_bytes,
                                        port.connection.size_bytes() // _FIRST_ALLOWANCE_SHARE,
                                        self._spilled_bytes + draft.size)
            self._allowance_used_at = time.monotonic()

    def _spill(self, port: Port, draft: Draft) -> bool:
        """Moves the draft to the heap, if that is allowed."""
        if draft.size > port.connection.size_bytes():
            raise MemoryError(f"{draft.size} bytes are more than the pool has")
        if not self._is_allowed(draft):
            return False
        if draft.buffer is None:
            draft.copy_to_heap()
            self._spilled_bytes += draft.size
        return True

    # Feeding

    def _append(self, port: Port, draft: Draft) -> None:
        if draft.buffer is None:
            self._spilled[draft] = draft.size
        if self._join_at_exit is None:
            _backlogs.add(self)
            self._join_at_exit = multiprocessing.util.Finalize(
                self, _join_if_alive, (weakref.ref(self),), exitpriority=_EXIT_PRIORITY)
        self.drafts.append((port, draft))
        self._ensure_feeder()

    def _ensure_feeder(self) -> None:
        """A thread that is feeding or starting will see all that has been appended by now."""
        if not self._starting and not self._feeding.locked():
            starting = [True]
            try:
                unpatched("_thread", "start_new_thread")(self._feed, (starting,))
            except RuntimeError:  # there are too many threads, or the interpreter is ending
                self._feed(starting)
            self._starting = starting

    def _feed(self, starting: list[bool]) -> None:
        starting.clear()
        while self.drafts and self._feeding.acquire(False):
            try:
                while self.drafts:
                    self._feed_first()
            finally:
                self._feeding.release()

    def _feed_first(self) -> None:
        port, draft = self.drafts[0]
        try:
            _await_buffer(port, draft)
            while not _send(port, draft, None):
                unpatched("time", "sleep")(_RETRY_SECONDS)
                _await_buffer(port, draft)
        except Exception as error:
            log("a Queue has dropped an item that it had kept back: %r", error)
        if draft in self._spilled:
            self._allowance_used_at = time.monotonic()
            self._spilled_bytes -= self._spilled.pop(draft)
            if not self._spilled:
                self._spilled_bytes = 0
        self._n_fed += 1
        self.drafts.popleft()

    def join(self) -> None:
        if self.drafts and not self._join_cancelled:
            self._ensure_feeder()
            poll_until(lambda: not self.drafts, Deadline(None))

    def cancel_join(self) -> None:
        self._join_cancelled = True


def _await_buffer(port: Port, draft: Draft) -> None:
    """Gives a spilled draft its buffer, and says so once if the consumers starve meanwhile."""
    warning: Deadline | None = Deadline(_WARNING_SECONDS)
    while draft.buffer is None:
        cause = "the pool is full of other queues' items, or of arrays that are still in use"
        try:
            buffer = allocate(port.connection, draft.size, STALL_SECONDS, may_block=True)
            if buffer is not None:
                draft.fill(buffer)
                continue
        except ConnectionError as error:
            if error.errno != errno.ENOTCONN:
                raise
            cause = "the pool's daemon does not answer"
        if warning and not warning.left() and not port.native.depth()[0]:
            log("a Queue is empty while an item of %d bytes waits for memory: %s", draft.size,
                cause)
            warning = None


def _join_if_alive(reference: "weakref.ref[Backlog]") -> None:
    if backlog := reference():
        backlog.join()


def _after_fork_in_child() -> None:
    """The drafts are the parent's to send, and must not keep memory or a channel here."""
    for backlog in _backlogs:
        backlog.drafts.clear()
        backlog._spilled.clear()


os.register_at_fork(after_in_child=_after_fork_in_child)
