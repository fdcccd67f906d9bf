"""torch's DataLoader, with its batches in a pool in place of /dev/shm.

    from bufpool.torch import DataLoader

Sampling, ordering, seeding, the workers' loop and their shutdown are all torch's own. torch's
iterator takes its queues and processes from a multiprocessing context, and this module gives it one
whose queues lie in the pool and whose workers stack tensors straight into the pool.
"""
import contextlib
import functools
import io
import math
import mmap
import os
import pickle
import resource
from multiprocessing.reduction import ForkingPickler
from typing import Any, Callable, TypeVar

import torch
import torch.utils.data
from torch._utils import ExceptionWrapper
from torch.utils.data import dataloader
from torch.utils.data._utils import collate

from . import _arrays, _native
from ._connection import Connection
from ._decode import Payload
from ._encode import PART_BUFFER, encode_object
from ._pool import Pool, connect
from ._port import Port, allocate, attach_parts, fill
from ._queue import Queue

__all__ = ["DataLoader"]

T_co = TypeVar("T_co", covariant=True)

# A smaller tensor is stacked on the heap, since copying it costs less than a buffer of its own.
_STACKED_IN_POOL_BYTES_MIN = 64 << 10
_SEMAPHORE_BYTES = 1 << 20  # of /dev/shm, left for those of multiprocessing


def _is_dense_on_cpu(tensor: Any) -> bool:
    return bool(tensor.device.type == "cpu" and tensor.layout == torch.strided
                and not tensor.is_quantized and not tensor.is_nested)


# In a worker

def _stack(pool: Pool, original: Callable[..., Any], batch: Any, **options: Any) -> Any:
    """In place of torch's collate function for tensors, which stacks them in /dev/shm."""
    first = batch[0]
    if not _is_dense_on_cpu(first):
        return original(batch, **options)
    shape = len(batch), *first.shape

    # The sum raises torch's error for an item that is no tensor; stack() refuses unequal sizes.
    size = max(sum(item.numel() for item in batch), math.prod(shape)) * first.element_size()

    # If the pool is full, the batch is stacked on the heap, and the queue waits for room.
    buffer = allocate(pool._connection, size, 0) if size >= _STACKED_IN_POOL_BYTES_MIN else None
    out = (torch.empty(shape, dtype=first.dtype, device="cpu") if buffer is None
           else _arrays.new_array(lambda _: buffer, shape, first.dtype))
    return torch.stack(batch, 0, out=out)


def _run_worker(arguments: "_Arguments") -> None:
    """default_collate() looks in this table at each depth, also when a collate_fn calls it."""
    pool, loop, *loop_arguments = arguments.values
    table, original = collate.default_collate_fn_map, collate.collate_tensor_fn
    if table.get(torch.Tensor) is original:
        table[torch.Tensor] = functools.partial(_stack, pool, original)
    loop(*loop_arguments)


# From the workers to the main process

class _Batch(Payload):
    """Leaves the pool if the program keeps so many batches that the workers would have no room.

    Unlike an array in another queue, it does so even while its sender still holds it.
    """

    __slots__ = ()

    def _leaves_pool(self, handle: int, flags: int) -> bool:
        return not flags & PART_BUFFER and self._connection.is_hoarding(
            self._parts[handle] if handle else self._buffer)


class _ResultQueue(Queue[tuple[Any, Any]]):
    """Its items are pairs of a batch's number and the batch."""

    def put(self, obj: tuple[Any, Any], block: bool = True, timeout: float | None = None) -> None:
        """The loop that wants a batch which cannot be sent gets the error in its place."""
        try:
            super().put(obj, block, timeout)
        except Exception:
            failure: Any = ExceptionWrapper
            super().put((obj[0], failure(where="while a DataLoader worker sent its batch")))

    def _item(self, port: Port, received: "_native._Received") -> tuple[Any, Any]:
        payload = _Batch(port.connection, received[0], received[1])
        payload.consume()
        item: tuple[Any, Any] = payload.load()
        return item


# From the main process to a worker that is not forked

def _fit_in_dev_shm(tensors: list[Any]) -> bool:
    """Whether torch could share them, which takes a file and a descriptor for each storage."""
    storages = (getattr(tensor, "untyped_storage", tensor.storage)() for tensor in tensors)
    sizes = {storage.data_ptr(): storage.nbytes() for storage in storages}
    room = os.statvfs("/dev/shm")
    return (len(sizes) < resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2
            and sum(size + mmap.PAGESIZE for size in sizes.values()) + _SEMAPHORE_BYTES
            <= room.f_bavail * room.f_frsize)


class _TensorsApartPickler(ForkingPickler):
    """Leaves out the tensors that torch would move to /dev/shm, and collects them by their ids."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: dict[int, Any] = {}

    def persistent_id(self, obj: Any) -> int | None:
        if (type(obj) not in (torch.Tensor, torch.nn.Parameter) or not _is_dense_on_cpu(obj)
                or obj.is_shared()):
            return None
        self.tensors[id(obj)] = obj
        return id(obj)


class _Arguments:
    """A worker's pool, its loop and the loop's arguments. Only spawn and forkserver pickle them."""

    def __init__(self, values: tuple[Any, ...], context: "_Context | None" = None) -> None:
        self.values = values
        self._context = context

    def __reduce__(self) -> tuple[Any, ...]:
        assert self._context
        pickler = _TensorsApartPickler(file := io.BytesIO())
        pickler.dump(self.values)
        tensors = pickler.tensors
        shared = (tensors if not tensors or _fit_in_dev_shm(list(tensors.values()))
                  else self._context.store(tensors))
        return _load_arguments, (self._context.pool._connection, file.getvalue(), shared)


def _load_arguments(connection: Connection, pickled: bytes,
                    shared: dict[int, Any] | tuple[int, int]) -> _Arguments:
    """`shared` is the tensors, or the handle and the size of the buffer that has them."""
    tensors = shared if isinstance(shared, dict) else Payload(
        connection, connection.retain(shared[0], True).part(0, shared[1]), b"", in_place=True
    ).load(copy_on_write=True)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return tensors[key]

    return _Arguments(Unpickler(io.BytesIO(pickled)).load())


# In the main process

class _Context:
    """What one iterator uses of a multiprocessing context."""

    def __init__(self, base: Any) -> None:
        self._base = base
        self.pool = connect()
        self._results: _ResultQueue | None = None
        self._stored: dict[tuple[int, ...], tuple[_native.Buffer, object]] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._base, name)

    def Queue(self) -> Queue[Any]:
        """torch makes the queue for the results first, and then one for each worker's indices."""
        if self._results is not None:
            return Queue(pool=self.pool)
        self._results = _ResultQueue(pool=self.pool)
        return self._results

    def Process(self, target: Callable[..., None], args: tuple[Any, ...], **options: Any) -> Any:
        arguments = _Arguments((self.pool, target, *args), self)
        return self._base.Process(target=_run_worker, args=(arguments,), **options)

    def store(self, tensors: dict[int, Any]) -> tuple[int, int]:
        """Copies them into the pool, once for all workers. Returns the buffer's handle and size."""
        key = tuple(tensors)
        if key not in self._stored:
            draft = encode_object(self.pool._connection, tensors)
            if not (fill(self.pool._connection, draft, 0)
                    and attach_parts(self.pool._connection, draft)):
                raise MemoryError(f"the data set's tensors, of {draft.size} bytes, fit neither in "
                                  "/dev/shm nor in the pool")
            assert draft.buffer is not None
            self._stored[key] = draft.buffer, tensors  # which keeps their ids from being reused
        buffer = self._stored[key][0]
        return buffer.handle, len(buffer)

    def release(self) -> None:
        """Frees the batches that nobody has asked for.

        Closing the queue would not, if another loader's workers have inherited it.
        """
        self._stored.clear()
        results, self._results = self._results, None
        if results is not None:
            results.close()
            with contextlib.suppress(FileNotFoundError, ConnectionError):
                self.pool.remove_channel(os.fsdecode(results._name))


class _LoaderWithContext:
    """Shows torch's iterator another context, while the loader keeps the one that it was given."""

    def __init__(self, loader: Any, context: _Context) -> None:
        self._loader = loader
        self.multiprocessing_context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)


class _MultiProcessingDataLoaderIter(dataloader._MultiProcessingDataLoaderIter):
    """It has the name of torch's class, which labels its time in the profiler."""

    _shutdown = True  # until torch's __init__() has run, there is nothing to shut down

    def __init__(self, loader: Any) -> None:
        self._context = _Context(loader.multiprocessing_context or torch.multiprocessing)
        base: Any = super()
        base.__init__(_LoaderWithContext(loader, self._context))

    def _shutdown_workers(self) -> None:
        """torch's does nothing once the interpreter is ending, and then neither does this."""
        was_running = not self._shutdown
        base: Any = super()
        base._shutdown_workers()
        if was_running and self._shutdown:
            self._context.release()


class DataLoader(torch.utils.data.DataLoader[T_co]):
    """As torch.utils.data.DataLoader, but batches pass from the workers through the pool.

    That is the pool at $BUFPOOL_SOCKET, else the private pool. With no workers it uses none.
    """

    def _get_iterator(self) -> Any:
        if self.num_workers == 0:
            return super()._get_iterator()
        loader: Any = self
        loader.check_worker_number_rationality()
        return _MultiProcessingDataLoaderIter(self)
