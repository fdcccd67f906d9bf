"""Lets one message carry several buffers.

A message holds one reference: to its envelope, which has the pickle. Each array in it that already
lies in the pool must stay alive until the receiver has retained it, whatever becomes of the sender.
So the sender puts it under a name that is made of both handles.

Such a name is garbage once the envelope has been freed, and any process can tell that from the
name alone. The usual receiver removes it at once. What others leave (a process that was killed, a
message that was dropped or never read) is removed by the next collection in any Python process, or
by the daemon when a client leaves: see "Tied names" in bp_name_put(3).
"""
import contextlib
import re
import weakref
from typing import Iterable

from . import _native

PREFIX = b"bufpool.tied/"
_PATTERN = re.compile(re.escape(PREFIX) + rb"([0-9a-f]{16})/[0-9a-f]{16}")

# A collection lists every name, so it waits for one message for each so many names.
_NAMES_PER_MESSAGE = 16


def _name(envelope: int, handle: int) -> bytes:
    return b"%s%016x/%016x" % (PREFIX, envelope, handle)


def is_attachment(name: bytes) -> bool:
    return _PATTERN.fullmatch(name) is not None


class Attachments:
    def __init__(self, connection: _native.Connection) -> None:
        self._connection: _native.Connection = weakref.proxy(connection)
        self._messages_until_collection = 0

    def attach(self, envelope: int, buffers: Iterable[_native.Buffer]) -> None:
        """Raises OSError, having attached nothing, if the table of names is full or busy."""
        attached = []
        try:
            for buffer in buffers:
                self._connection.name_put(_name(envelope, buffer.handle), buffer, True)
                attached.append(buffer.handle)
        except OSError:
            self.detach(envelope, attached)
            raise

    def detach(self, envelope: int, handles: Iterable[int]) -> None:
        for handle in handles:
            self._remove(_name(envelope, handle))

    def collect(self) -> None:
        try:
            names = self._connection.names()
        except ConnectionError:
            return
        self._messages_until_collection = len(names) // _NAMES_PER_MESSAGE
        for name in names:
            match = _PATTERN.fullmatch(name)
            if match and self._connection.is_stale(int(match[1], 16)):
                self._remove(name)

    def collect_now_and_then(self) -> None:
        self._messages_until_collection -= 1
        if self._messages_until_collection < 0:
            self.collect()

    def _remove(self, name: bytes) -> None:
        """Another process may have been first. If the table is busy, a collection follows."""
        with contextlib.suppress(OSError):
            self._connection.name_remove(name)
