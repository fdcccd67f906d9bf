"""The ways to pass an array from one Python process to another, each with four in flight."""
import importlib
import mmap
import multiprocessing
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


CARRIERS = {"bufpool": Bufpool, "made in the pool": MadeInPool, "bare ring": Ring,
            "multiprocessing": Carrier, "shared_memory": SharedMemory, "torch": Torch}
