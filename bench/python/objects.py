"""objects.py bufpool|Ray SIZE... ms=N: prints the microseconds of a put, a get and a task.

Ray listens on TCP ports without authentication, so this starts it only where loopback is the one
network interface. bench/driver/lab.py makes such a namespace.
"""
import importlib
import mmap
import multiprocessing
import os
import socket
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, Iterator

import numpy as np

import bufpool

N_WORKERS = len(os.sched_getaffinity(0))
N_WARM_UP = 12  # calls: with the largest array, enough to touch all of Ray's store
N_MEASURED_MIN = 4

# put(array) returns what get() takes, and run(array) is read() in a worker.
Calls = tuple[Callable[[Any], Any], Callable[[Any], Any], Callable[[Any], Any]]


def read(array: Any) -> int:
    return int(array[::mmap.PAGESIZE].sum())


@contextmanager
def with_bufpool() -> Iterator[Calls]:
    def put(array: Any) -> str:
        pool.put("object", array)
        return "object"

    with bufpool.connect() as pool, bufpool.ProcessPoolExecutor(
            N_WORKERS, multiprocessing.get_context("fork")) as executor:
        yield put, pool.get, lambda array: executor.submit(read, array).result()


@contextmanager
def with_ray() -> Iterator[Calls]:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("Ray is run only in a network namespace that has nothing but loopback")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as home:
        # Without this file Ray asks the clouds' metadata addresses, even with its statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")

        # Without clusters it takes loopback, and does not look for a route to a public address.
        os.environ.update(HOME=home, RAY_USAGE_STATS_ENABLED="0",
                          RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
        ray = importlib.import_module("ray")
        ray.init("local", num_cpus=N_WORKERS, num_gpus=0, resources={"TPU": 0},
                 object_store_memory=1 << 30, include_dashboard=False, log_to_driver=False,
                 _node_ip_address="127.0.0.1", _temp_dir=home)
        try:
            task = ray.remote(read)
            yield ray.put, ray.get, lambda array: ray.get(task.remote(array))
        finally:
            ray.shutdown()


def microseconds(call: Callable[[Any], Any], argument: Any, seconds: float) -> float:
    """The first of its two runs is the warm-up."""
    for n_calls_min in (N_WARM_UP, N_MEASURED_MIN):
        start, n_calls = time.perf_counter(), 0
        while n_calls < n_calls_min or time.perf_counter() - start < seconds:
            call(argument)
            n_calls += 1
    return 1e6 * (time.perf_counter() - start) / n_calls


def main() -> None:
    name, *sizes, length = sys.argv[1:]
    seconds = int(length.removeprefix("ms=")) / 1000
    with {"bufpool": with_bufpool, "Ray": with_ray}[name]() as (put, get, run):
        for size in map(int, sizes):
            array = np.ones(size, np.uint8)
            stored = put(array)
            assert np.array_equal(get(stored), array) and run(array) == read(array)
            print(f"get_{size} {microseconds(get, stored, seconds)}")
            del stored
            print(f"put_{size} {microseconds(put, array, seconds)}")
            print(f"task_{size} {microseconds(run, array, seconds)}", flush=True)


if __name__ == "__main__":
    main()
