"""Holds what an unbounded Queue is given while its channel is full."""
import collections
import errno
import multiprocessing.util
import threading
import time
from typing import Any

from ._encode import Draft
from ._native import Endpoint

_EXIT_PRIORITY = -5  # as multiprocessing.Queue's: after the children have been joined
_RETRY_SECONDS = 0.01


def _send(sender: Endpoint, draft: Draft, timeout: float | None) -> bool:
    assert draft.buffer is not None
    try:
        return sender.send(draft.buffer, draft.header, timeout) is not None
    except OSError as error:
        if error.errno != errno.ENOSPC:  # the pool's table of headers is as full as the channel
            raise
        return False


class Backlog:
    """A thread feeds the channel while there is a backlog, and the process waits for it at exit."""

    def __init__(self) -> None:
        self.drafts: collections.deque[Draft] = collections.deque()
        self._lock = threading.RLock()
        self._thread: threading.Thread | None = None
        self._join_at_exit: Any = None
        self._join_cancelled = False

    def send(self, sender: Endpoint, draft: Draft) -> None:
        """Takes a draft that has its buffer. Never waits."""
        if not self.drafts and _send(sender, draft, 0):
            return
        with self._lock:
            if self._thread is None:
                thread = threading.Thread(target=self._feed, args=(sender,), daemon=True,
                                          name="bufpool.Queue feeder")
                thread.start()  # which may raise; the thread first waits for the lock
                self._thread = thread
                self._join_at_exit = multiprocessing.util.Finalize(
                    None, self.join, exitpriority=_EXIT_PRIORITY)
            self.drafts.append(draft)

    def _feed(self, sender: Endpoint) -> None:
        try:
            while self._goes_on():
                if _send(sender, self.drafts[0], None):
                    self.drafts.popleft()
                else:
                    time.sleep(_RETRY_SECONDS)
        except BaseException:
            with self._lock:
                self.drafts.clear()
                self._goes_on()
            raise

    def _goes_on(self) -> bool:
        with self._lock:
            if not self.drafts:
                self._thread = None
                self._join_at_exit.cancel()
            return bool(self.drafts)

    def join(self) -> None:
        thread = self._thread
        if thread and not self._join_cancelled:
            thread.join()

    def cancel_join(self) -> None:
        self._join_cancelled = True
