"""Release 0.2's way to keep a message's arrays alive: a name for each, made of both handles.

Messages of that release's wheel have such names. Ours have them only where they cannot have parts,
as under a daemon of 0.2.

A name is garbage once the envelope has been freed, and any process can tell that from the name
alone. The usual receiver removes it at once. What others leave is removed by the next collection in
any Python process, or by the daemon when a client leaves: see "Tied names" in bp_name_put(3).
"""
import contextlib
import re
import weakref
from typing import Iterable

from . import _native

_PREFIX = b"bufpool.tied/"
_PATTERN = re.compile(re.escape(_PREFIX) + rb"([0-9a-f]{16})/[0-9a-f]{16}")

# A collection lists every name, so it waits for one message for each so many names.
_NAMES_PER_MESSAGE = 16


def _name(envelope: int, handle: int) -> bytes:
    return b"%s%016x/%016x" % (_PREFIX, envelope, handle)


def is_tied(name: bytes) -> bool:
    return _PATTERN.fullmatch(name) is not None


class TiedNames:
    def __init__(self, connection: _native.Connection) -> None:
        self._connection: _native.Connection = weakref.proxy(connection)
        self._messages_until_collection = 0
        self.in_use = False  # whether this connection has made any

    def tie(self, envelope: int, buffers: Iterable[_native.Buffer]) -> None:
        """Raises OSError, having tied nothing, if the table of names is full or busy."""
        self.in_use = True
        self.collect_now_and_then()
        tied = []
        try:
            for buffer in buffers:
                self._connection.name_put(_name(envelope, buffer.handle), buffer, 0)
                tied.append(buffer.handle)
        except OSError:
            self.untie(envelope, tied)
            raise

    def untie(self, envelope: int, handles: Iterable[int]) -> None:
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
