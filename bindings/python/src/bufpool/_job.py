"""What a worker gets, and what becomes of it when its handler raises."""
import contextlib
import errno
import os
from types import TracebackType

from . import _native
from ._errors import JobExpired, log, summarize
from ._message import Message
from ._port import Port, milliseconds

# A job whose handler raises comes back at once this many times. Then its delay doubles each time.
_PROMPT_RETURNS = 3
_FIRST_DELAY_MS = 10
_DOUBLINGS_MAX = 10

_EXPIRED = "the job was taken away at its deadline, and queued again"


def _delay_ms(deliveries: int) -> int:
    n_doublings = deliveries - _PROMPT_RETURNS - 1
    return 0 if n_doublings < 0 else _FIRST_DELAY_MS << min(n_doublings, _DOUBLINGS_MAX)


class Job(Message):
    """A message that is queued again unless it is acknowledged.

    A `with` block acknowledges it at the end, and gives it back on an exception. So do the
    worker's death, the endpoint's closing, and dropping the job. Its value stays valid in any case.
    Past its worker's deadline, ack(), give_back() and extend() raise JobExpired.
    """

    def __init__(self, port: Port, received: "_native._Received", to_heap: bool = False) -> None:
        self._port = port
        self._job = received[2]
        self._pid = os.getpid()
        super().__init__(port, received, to_heap)

    def ack(self) -> None:
        """The job is done, and never comes back."""
        if not self._port.native.ack(self._take()):
            raise JobExpired(_EXPIRED)
        self._consume()

    def give_back(self, *, delay: float = 0, untried: bool = False) -> None:
        """Queues the job again, for after `delay` seconds. If `untried`, it counts no delivery."""
        if not self._retry(_native.RETRY_UNTRIED if untried else 0, milliseconds("delay", delay)):
            raise JobExpired(_EXPIRED)

    def extend(self, deadline: float | None = None) -> None:
        """Moves the deadline to so many seconds from now; by default, to the worker's deadline."""
        if not self._port.native.extend(self._own_id(), deadline_ms(deadline)):
            raise JobExpired(_EXPIRED)

    def _own_id(self) -> int:
        if self._pid != os.getpid():
            raise ValueError("the job belongs to the process that this one was forked from")
        if not self._job:
            raise ValueError("the job has been acknowledged or given back already")
        return self._job

    def _take(self) -> int:
        job, self._job = self._own_id(), 0
        return job

    def _retry(self, flags: int = 0, delay_ms: int = 0, *reason: bytes) -> bool:
        """False if the job has expired. If the options are refused, the job stays in hand."""
        job = self._take()
        try:
            return self._port.native.retry(job, flags, delay_ms, *reason)
        except OSError as error:
            if error.errno in (errno.EOPNOTSUPP, errno.ENOSPC):
                self._job = job
            raise

    def _in_hand(self) -> bool:
        return self._job != 0 and self._pid == os.getpid()

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None,
                 traceback: TracebackType | None) -> bool | None:
        if error is not None:
            return _end_after(error, [self])
        if self._in_hand():
            self.ack()
        return None

    def _pass_on(self, error: Exception) -> bool:
        """Ends the job with an error reply. False if it has no caller, or none that takes one."""
        if not (self._in_hand() and self.is_request):
            return False
        try:
            if self.abandoned:
                log("a handler has raised after its request was answered or abandoned", error=error)
            else:
                self.reply_error(error)
            with contextlib.suppress(JobExpired):
                self.ack()
        except (ValueError, OSError):
            return False
        return True

    def _give_back_failed(self, error: Exception) -> None:
        """Under a daemon of release 0.2, or with too many jobs delayed, it comes back at once."""
        if self._in_hand():
            with contextlib.suppress(ValueError, OSError):
                self._retry(_native.RETRY_IF_AWAITED if self.is_request else 0,
                            _delay_ms(self.deliveries), summarize(error))
        self._give_back_quietly()

    def _give_back_quietly(self) -> None:
        """A closed endpoint has given its jobs back already, and a removed channel has none."""
        if self._in_hand():
            with contextlib.suppress(ValueError, OSError):
                self._retry()

    def __del__(self) -> None:
        self._give_back_quietly()


class Batch(list[Job]):
    """Jobs that one worker has taken together. A `with` block treats them as it does one job.

    But an exception in a batch of several reaches no caller, since any of the jobs may have caused
    it. Each comes back alone, and then only the faulty one fails.
    """

    def ack(self) -> None:
        """Acknowledges each job that is still in hand, and then raises if one of them was late."""
        jobs = [job for job in self if job._in_hand()]
        if not jobs:
            return
        port = jobs[0]._port
        if any(job._port is not port for job in jobs):
            raise ValueError("the jobs are of several workers")
        if not port.native.ack_batch(tuple(job._take() for job in jobs)):
            raise JobExpired("a job of the batch was taken away at its deadline, and queued again")
        for job in jobs:
            job._consume()

    def __enter__(self) -> "Batch":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None,
                 traceback: TracebackType | None) -> bool | None:
        if error is not None:
            return _end_after(error, self)
        self.ack()
        return None


def deadline_ms(seconds: float | None) -> int:
    """0 for None."""
    if seconds == 0:
        raise ValueError("deadline is 0, and must be positive or None")
    return 0 if seconds is None else milliseconds("deadline", seconds)


def _end_after(error: BaseException, jobs: list[Job]) -> bool:
    """Ends the jobs of a `with` block that has raised. True if the exception ends here."""
    if not isinstance(error, Exception) or isinstance(error, JobExpired) or not jobs:
        for job in jobs:
            job._give_back_quietly()
        return False

    first = jobs[0]
    if first._port.reply_errors and len(jobs) == 1 and first._pass_on(error):
        return True
    for job in jobs:
        job._give_back_failed(error)

    # Under a daemon of 0.2 nothing delays a job, so not each of its failures is logged.
    if first._port.reply_errors and first.deliveries.bit_count() == 1:
        log("a handler has raised in delivery %d of a job, and no caller could be told",
            first.deliveries, error=error)
    return first._port.reply_errors
