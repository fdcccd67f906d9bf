"""The ways to pass an array from one Python process to another, each with four in flight."""
import ctypes
import functools
import importlib
import mmap
import multiprocessing
import os
import pickle
from multiprocessing import resource_tracker, shared_memory
from typing import Any, Callable

import numpy as np

import bufpool

IN_FLIGHT = 4
FORK = multiprocessing.get_context("fork")


class Carrier:
    """A queue, used as multiprocessing.Queue is. Other carriers change a part of this."""

    # Those that keep their memory are measured once they have touched all of it.
    n_warm_up = 1

    def __init__(self, size: int) -> None:
        self.size = size
        self.queue: Any = FORK.Queue(IN_FLIGHT)

    def open(self, sending: bool) -> None:
        """In each of the two processes, after the fork. The receiver's comes first."""

    def send(self, array: Any) -> None:
        self.queue.put(array)

    def receive(self, use: Callable[[Any], bool]) -> bool:
        return use(self.queue.get())


class Bufpool(Carrier):
    n_warm_up = 4 * IN_FLIGHT

    def __init__(self, size: int) -> None:
        self.size = size
        self.pool = bufpool.connect()
        self.queue = bufpool.Queue(IN_FLIGHT)


class MadeInPool(Bufpool):
    """The sender writes only the bytes that the receiver reads, so this shows the handing over."""

    def send(self, array: Any) -> None:
        made = self.pool.empty(self.size, np.uint8)
        made[::mmap.PAGESIZE] = array[0]
        self.queue.put(made)


class Ring(Carrier):
    """The least that one copy can cost: fixed slots and two semaphores, with no types or safety."""

    n_warm_up = 4 * IN_FLIGHT

    def __init__(self, size: int) -> None:
        memory: Any = mmap.mmap(-1, IN_FLIGHT * size)
        self.slots = list(np.frombuffer(memory, np.uint8).reshape(IN_FLIGHT, size))
        self.free, self.full = FORK.Semaphore(IN_FLIGHT), FORK.Semaphore(0)
        self.position = 0

    def send(self, array: Any) -> None:
        self.free.acquire()
        self.slots[self.position % IN_FLIGHT][:] = array
        self.position += 1
        self.full.release()

    def receive(self, use: Callable[[Any], bool]) -> bool:
        self.full.acquire()
        result = use(self.slots[self.position % IN_FLIGHT])
        self.position += 1
        self.free.release()
        return result


class SharedMemory(Carrier):
    """A segment for each array, whose name goes through a queue."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        resource_tracker.ensure_running()  # before the fork, so that both sides have the same

    def send(self, array: Any) -> None:
        segment = shared_memory.SharedMemory(create=True, size=self.size)
        np.ndarray(self.size, np.uint8, segment.buf)[:] = array
        self.queue.put(segment.name)
        segment.close()

    def receive(self, use: Callable[[Any], bool]) -> bool:
        segment = shared_memory.SharedMemory(self.queue.get())
        result = use(np.ndarray(self.size, np.uint8, segment.buf))
        segment.close()
        segment.unlink()
        return result


class Torch(Carrier):
    """torch.multiprocessing moves a tensor to shared memory, which is its one copy."""

    def __init__(self, size: int) -> None:
        self.torch = importlib.import_module("torch")
        self.torch.set_num_threads(1)
        self.queue = self.torch.multiprocessing.get_context("fork").Queue(IN_FLIGHT)

    def send(self, array: Any) -> None:
        self.queue.put(self.torch.from_numpy(array))

    def receive(self, use: Callable[[Any], bool]) -> bool:
        return use(self.queue.get().numpy())


class FasterFifo(Carrier):
    """Pickles in a shared ring of bytes, with the protocol that copies an array least."""

    n_warm_up = 4 * IN_FLIGHT

    def __init__(self, size: int) -> None:
        self.queue = importlib.import_module("faster_fifo").Queue(
            IN_FLIGHT * (size + 1024), maxsize=IN_FLIGHT, loads=pickle.loads,
            dumps=functools.partial(pickle.dumps, protocol=5))


class Iceoryx2(Carrier):
    """The bytes are copied into a loaned sample, with no types. The receiver polls and yields."""

    n_warm_up = 4 * IN_FLIGHT

    def __init__(self, size: int) -> None:
        self.iox = importlib.import_module("iceoryx2")
        self.size = size
        self.name = f"bufpool-bench/{os.getpid()}/{size}"

    def open(self, sending: bool) -> None:
        iox = self.iox
        iox.set_log_level(iox.LogLevel.Error)
        config = iox.config.default()
        config.global_cfg.root_path = iox.Path.new("/dev/shm/iceoryx2")  # which is private
        self.node = iox.NodeBuilder.new().config(config).signal_handling_mode(
            iox.SignalHandlingMode.Disabled).create(iox.ServiceType.Ipc)
        service = (self.node.service_builder(iox.ServiceName.new(self.name))
                   .publish_subscribe(iox.Slice[ctypes.c_uint8]).enable_safe_overflow(False)
                   .max_subscribers(1).subscriber_max_buffer_size(IN_FLIGHT).open_or_create())
        self.port = (service.publisher_builder().initial_max_slice_len(self.size)
                     .backpressure_strategy(iox.BackpressureStrategy.RetryUntilDelivered)
                     if sending else service.subscriber_builder()).create()
        self.bytes: Any = ctypes.c_uint8 * self.size

    def view(self, sample: Any) -> Any:
        return np.frombuffer(self.bytes.from_address(sample.payload_ptr), np.uint8)

    def send(self, array: Any) -> None:
        sample = self.port.loan_slice_uninit(self.size)
        self.view(sample)[:] = array
        sample.assume_init().send()

    def receive(self, use: Callable[[Any], bool]) -> bool:
        while (sample := self.port.receive()) is None:
            os.sched_yield()
        result = use(self.view(sample))
        sample.delete()
        return result


CARRIERS = {"bufpool": Bufpool, "made in the pool": MadeInPool, "bare ring": Ring,
            "multiprocessing": Carrier, "shared_memory": SharedMemory, "torch": Torch,
            "faster-fifo": FasterFifo, "iceoryx2": Iceoryx2}
