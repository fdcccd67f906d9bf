"""What a receiver or a worker gets."""
import contextlib
import os
from types import TracebackType
from typing import Any

from . import _native
from ._decode import Payload
from ._encode import Draft
from ._port import Deadline, Port, fill, fill_async

_NOT_LOADED = object()


class Message:
    """A received object, with what is known about it.

    header      in bytes-only mode, up to 64 bytes that the sender gave
    missed      for a subscriber, the messages that were dropped just before this one
    deliveries  1 the first time, and more for a job that has come back
    """

    def __init__(self, port: Port, received: "_native._Received", to_heap: bool = False) -> None:
        buffer, header, _, self._request, self.missed, self.deliveries = received
        self._port = port
        self.header = header if port.bytes_only else b""
        self._value: Any = buffer if port.bytes_only else _NOT_LOADED
        self._payload = None if port.bytes_only else Payload(port.connection, buffer, header,
                                                             to_heap)

    @property
    def value(self) -> Any:
        """The object, which is unpickled at the first use; in bytes-only mode, a Buffer."""
        if self._value is _NOT_LOADED and self._payload:
            self._value = self._payload.load()
        return self._value

    @property
    def is_request(self) -> bool:
        return self._request != 0

    def reply(self, obj: object, timeout: float | None = None, *, header: bytes = b"") -> None:
        """Answers a request. It waits only for memory. A reply that comes too late is dropped."""
        draft = self._encode_reply(obj, header)
        fill(self._port.connection, draft, timeout)
        self._send_reply(draft)

    async def reply_async(self, obj: object, timeout: float | None = None, *,
                          header: bytes = b"") -> None:
        draft = self._encode_reply(obj, header)
        await fill_async(self._port.connection, draft, Deadline(timeout))
        self._send_reply(draft)

    def _encode_reply(self, obj: object, header: bytes) -> Draft:
        if not self._request:
            raise ValueError("the message is no request")
        return self._port.encode(obj, header)

    def _send_reply(self, draft: Draft) -> None:
        if draft.buffer is None:
            raise TimeoutError("the pool had no room for the reply")
        try:
            self._port.native.reply(draft.buffer, draft.header, self._request)
        finally:
            draft.abandon()  # the library does not say whether the caller still waited

    def _consume(self) -> None:
        if self._payload:
            self._payload.consume()


class Job(Message):
    """A message that is queued again unless it is acknowledged.

    A `with` block acknowledges it at the end, and gives it back on an exception. So do the
    worker's death, the endpoint's closing, and dropping the job. Its value stays valid in any case.
    """

    def __init__(self, port: Port, received: "_native._Received", to_heap: bool = False) -> None:
        self._port = port
        self._job = received[2]
        self._pid = os.getpid()
        super().__init__(port, received, to_heap)

    def ack(self) -> None:
        """The job is done, and never comes back."""
        self._port.native.ack(self._take())
        self._consume()

    def give_back(self) -> None:
        """Queues the job again."""
        self._port.native.nack(self._take())

    def _take(self) -> int:
        if self._pid != os.getpid():
            raise ValueError("the job belongs to the process that this one was forked from")
        if not self._job:
            raise ValueError("the job has been acknowledged or given back already")
        job, self._job = self._job, 0
        return job

    def _in_hand(self) -> bool:
        return self._job != 0 and self._pid == os.getpid()

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None,
                 traceback: TracebackType | None) -> None:
        if kind is not None:
            self._give_back_quietly()
        elif self._in_hand():
            self.ack()

    def _give_back_quietly(self) -> None:
        """A closed endpoint has given its jobs back already, and a removed channel has none."""
        if self._in_hand():
            with contextlib.suppress(ValueError, OSError):
                self.give_back()

    def __del__(self) -> None:
        self._give_back_quietly()
