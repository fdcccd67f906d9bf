"""pools.py SUBJECT KIND ms=N: prints the microseconds for each task of each of KIND's workloads.

SUBJECT is "bufpool" or "original", and KIND is "executor", "Pool" or "joblib". There are two
workers, which have run the workload before it is timed. A call keeps all of its results.
"""
import concurrent.futures
import contextlib
import importlib
import mmap
import multiprocessing
import sys
import time
from typing import Any, Callable, Iterator

import numpy as np

import bufpool

MIB = 1 << 20
N_WORKERS = 2
BYTES_IN_A_CALL = 128 * MIB

Map = Callable[[Callable[[Any], Any], Any], Any]


def echo(array: Any) -> Any:
    assert array[::mmap.PAGESIZE].all()
    return array


def read(array: Any) -> bool:
    return bool(array[::mmap.PAGESIZE].all())


def time_map(run: Map, function: Callable[[Any], Any], make_items: Callable[[], Any],
             seconds: float) -> float:
    def call() -> float:
        items = make_items()
        start = time.perf_counter()
        results = list(run(function, items))
        elapsed = time.perf_counter() - start
        assert len(results) == len(items) and np.array_equal(results[-1], function(items[-1]))
        return elapsed

    call()
    times = [call()]
    while sum(times) < seconds:
        times.append(call())
    return 1e6 * sum(times) / len(times) / len(make_items())


@contextlib.contextmanager
def open_maps(ours: bool, kind: str) -> Iterator[tuple[Map, Map]]:
    """The kind's usual map, and its map for tiny tasks."""
    context: Any = (bufpool if ours else multiprocessing).get_context("fork")
    if kind == "executor":
        module: Any = bufpool if ours else concurrent.futures
        with module.ProcessPoolExecutor(N_WORKERS, multiprocessing.get_context("fork")) as executor:
            yield executor.map, executor.map
    elif kind == "Pool":
        with context.Pool(N_WORKERS) as pool:
            yield pool.map, pool.imap
    else:
        importlib.import_module("bufpool.joblib")
        joblib = importlib.import_module("joblib")

        def run(function: Callable[[Any], Any], items: Any) -> Any:
            parallel = joblib.Parallel(N_WORKERS, backend="bufpool" if ours else "loky")
            return parallel(joblib.delayed(function)(item) for item in items)

        yield run, run


def main() -> None:
    subject, kind, length = sys.argv[1:]
    seconds = int(length.removeprefix("ms=")) / 1000
    with open_maps(subject == "bufpool", kind) as (run, run_tiny):
        list(run(time.sleep, [0.2] * 2 * N_WORKERS))  # for all workers to have started
        n_tiny = 20_000 if kind == "joblib" else 3000  # joblib's batches take a while to grow
        print("tiny", time_map(run_tiny, abs, lambda: range(n_tiny), seconds))
        if kind == "Pool":
            print("integers", time_map(run, abs, lambda: list(range(200_000)), seconds))
        for size in MIB, 16 * MIB:
            arrays = [np.ones(size, np.uint8) for _ in range(BYTES_IN_A_CALL // size)]
            print(f"echo_{size}", time_map(run, echo, lambda: arrays, seconds))
        if kind == "joblib":
            print("shared", time_map(run, read, lambda: arrays[:1] * 200, seconds))


if __name__ == "__main__":
    main()
