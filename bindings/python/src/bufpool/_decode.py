"""Turns a message back into an object, in the forms that _encode.py describes."""
import io
import pickle
from typing import Any

from . import _arrays, _tensors
from ._connection import Connection
from ._encode import MARK, PART, PART_BUFFER, PART_COPIED_ARRAY, PART_READONLY, TRAILER
from ._native import Buffer

# A view keeps its whole message in the pool. A program that collects the small labels that come
# with large images would fill the pool so, and therefore such small arrays are copied out.
_SMALL_BYTES = 4096
_SMALL_SHARE = 16


class _CopyOnWriteUnpickler(pickle.Unpickler):
    tensors: _tensors.CopyOnWrite

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self.tensors.rebuild_tensor if found is _arrays.rebuild_tensor else found


class Payload:
    """A received message that holds all of its buffers, and has not been unpickled yet.

    With `to_heap`, its arrays are copied out of the pool, unless another process shares them.
    """

    __slots__ = ("_connection", "_buffer", "_header", "_pickle", "_parts", "_attached", "_whole",
                 "_to_heap")

    def __init__(self, connection: Connection, buffer: Buffer, header: bytes,
                 to_heap: bool = False) -> None:
        self._to_heap = to_heap
        self._connection = connection
        self._buffer = buffer
        self._header = header
        self._pickle: Any = buffer
        self._parts: list[memoryview] = []
        self._attached: dict[int, Buffer] = {}
        self._whole = True
        if not header and len(buffer) >= TRAILER.size and buffer[-len(MARK):] == MARK:
            try:
                self._open_envelope()
            except ValueError:
                self._whole = False  # for load() to raise, so that a worker has the job by then

    def _open_envelope(self) -> None:
        """Raises ValueError if a part is not to be had."""
        view = self._buffer[:]
        pool_id, pickle_offset, n_parts, _ = TRAILER.unpack(view[-TRAILER.size:])
        table_offset = len(view) - TRAILER.size - n_parts * PART.size
        if table_offset < pickle_offset:
            return
        self._pickle = view[pickle_offset:table_offset]

        small_bytes = min(_SMALL_BYTES, len(view) // _SMALL_SHARE)
        for handle, offset, size, flags in PART.iter_unpack(view[table_offset:-TRAILER.size]):
            # A bridge or an import may have brought it from where the handle means another buffer.
            if handle and pool_id != self._connection.id:
                raise ValueError("another pool's handle")
            data = (self._retain(handle) if handle else self._buffer).part(offset, size)
            if flags & PART_COPIED_ARRAY and size < small_bytes or self._leaves_pool(handle, flags):
                copy = bytes(data[:]) if data.readonly else bytearray(data[:])
                self._parts.append(memoryview(copy))
            else:
                self._parts.append((data.toreadonly() if flags & PART_READONLY else data)[:])

    def _leaves_pool(self, handle: int, flags: int) -> bool:
        """An attached buffer is still held by its name."""
        return self._to_heap and not flags & PART_BUFFER and (
            not handle or self._connection.may_unshare(self._attached[handle], n_others=1))

    def _retain(self, handle: int) -> Buffer:
        if handle not in self._attached:
            self._attached[handle] = self._connection.retain(handle, self._buffer.readonly)
        return self._attached[handle]

    def consume(self) -> None:
        """Says that nobody else will receive this message."""
        if self._attached:
            self._connection.attachments.detach(self._buffer.handle, self._attached)

    def load(self, copy_on_write: bool = False) -> Any:
        """`copy_on_write` lets the tensors of a read-only message share its memory."""
        if not self._whole:
            raise pickle.UnpicklingError("the message refers to an array that is not in this pool")
        if self._header:
            array = _arrays.from_header(self._buffer, self._header)
            if array is not None:
                leaves = self._to_heap and (_arrays.was_copied(self._header)
                                            or self._connection.may_unshare(self._buffer))
                return _arrays.copy_out(array) if leaves else array
        if self._pickle[:1] != pickle.PROTO:
            raise pickle.UnpicklingError(
                "the message is no pickle; to receive bytes, open with bytes_only=True")
        if not (copy_on_write and self._parts):
            return pickle.loads(self._pickle, buffers=self._parts)
        unpickler = _CopyOnWriteUnpickler(io.BytesIO(self._pickle), buffers=self._parts)
        unpickler.tensors = _tensors.CopyOnWrite(self._connection)
        return unpickler.load()


def decode(connection: Connection, buffer: Buffer, header: bytes, to_heap: bool = False) -> Any:
    """For the one receiver of a message. It takes short cuts for the two simplest forms."""
    if header:
        array = None if to_heap else _arrays.from_header(buffer, header)
        if array is not None:
            return array
    elif len(buffer) > 1 and buffer[-1] == pickle.STOP[0] and buffer[0] == pickle.PROTO[0]:
        return pickle.loads(buffer)  # type: ignore[arg-type]
    payload = Payload(connection, buffer, header, to_heap)
    payload.consume()
    return payload.load()
