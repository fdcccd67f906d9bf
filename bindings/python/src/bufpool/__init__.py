"""Queues, jobs and topics that pass arrays between processes through shared memory.

    q = bufpool.Queue()              # in place of multiprocessing.Queue()
    pool = bufpool.connect()
    a = pool.empty(shape, dtype)     # an array that is sent without a copy

Receiving unpickles, and so trusts every member of the pool. With bytes_only=True it does not.
"""
from ._encode import Copies
from ._endpoints import Caller, Receiver, Sender, Worker
from ._message import Job, Message
from ._native import VERSION as __version__
from ._native import Buffer
from ._pool import Overflow, Pool, connect
from ._queue import JoinableQueue, Queue

__all__ = ["Buffer", "Caller", "Copies", "Job", "JoinableQueue", "Message", "Overflow", "Pool",
           "Queue", "Receiver", "Sender", "Worker", "__version__", "connect"]
