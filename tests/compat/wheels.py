"""wheels.py FOLDER FOLDER: a parent with the first unpacked wheel, and a child with the second.

The child is spawned, as after an upgrade of the package under a running program. It compares each
object that it gets with its own, and sends both back, so every form of message is written and read
by both releases.
"""
import gc
import multiprocessing
import os
import signal
import sys
import time
from typing import Any

import numpy as np

import bufpool

PATIENCE_SECONDS = 60


def samples() -> list[Any]:
    """An object for each form of message, and for each way in which an array travels."""
    grid = np.arange(60000, dtype=np.float32).reshape(200, 300)
    in_pool = bufpool.connect().empty(grid.shape, grid.dtype)
    in_pool[:] = grid
    records = np.array([(1, 2.5), (3, 4.5)], dtype=[("id", ">i2"), ("value", "<f8")])
    return [None, {"text": "\u00e9", "bytes": bytes(100000)},
            grid, grid.T, grid[:0], records, np.array(["2020-01-01"], "datetime64[D]"),
            in_pool, in_pool[::-2, 5:],
            {"image": grid, "label": np.arange(3), "columns": np.asfortranarray(grid)},
            {"image": in_pool, "part": in_pool[10:20, ::3], "records": records}]


def assert_same(got: Any, wanted: Any) -> None:
    assert type(got) is type(wanted), (got, wanted)
    if isinstance(wanted, dict):
        assert got.keys() == wanted.keys()
        for key in wanted:
            assert_same(got[key], wanted[key])
    elif isinstance(wanted, np.ndarray):
        assert got.dtype == wanted.dtype and np.array_equal(got, wanted), (got, wanted)
    else:
        assert got == wanted, (got, wanted)


def assert_wheel(folder: str) -> None:
    """Both the package and the library that it has loaded come from this folder."""
    assert bufpool.__file__.startswith(folder + "/"), bufpool.__file__
    with open("/proc/self/maps") as maps:
        [library] = {line.split(None, 5)[5] for line in maps if "/libbufpool-client" in line}
    assert library.startswith(os.path.realpath(folder) + "/"), library


def be_child(folder: str, tasks: Any, results: Any) -> None:
    assert_wheel(folder)
    for own in samples():
        got = tasks.get(timeout=PATIENCE_SECONDS)
        assert_same(got, own)
        results.put(got)
        results.put(own)
        tasks.task_done()

    pool = bufpool.connect()
    with pool.worker("doubling") as worker, worker.take(timeout=PATIENCE_SECONDS) as job:
        job.reply(job.value * pool.get("factor"))

    # It writes to the parent's array, and dies with the item unfinished.
    tasks.get(timeout=PATIENCE_SECONDS)["shared"][:] = 7
    os.kill(os.getpid(), signal.SIGKILL)


def be_parent(childs_folder: str) -> None:
    pool = bufpool.connect()
    tasks: Any = bufpool.JoinableQueue()
    results: Any = bufpool.Queue(maxsize=2)

    # A spawned child gets its parent's search path.
    sys.path.insert(0, childs_folder)
    child = multiprocessing.get_context("spawn").Process(
        target=be_child, args=(childs_folder, tasks, results), daemon=True)
    child.start()
    for own in samples():
        tasks.put(own)
        assert_same(results.get(timeout=PATIENCE_SECONDS), own)
        assert_same(results.get(timeout=PATIENCE_SECONDS), own)
    tasks.join()

    pool.put("factor", np.full(5, 2))
    with pool.caller("doubling") as caller:
        assert_same(caller.request(np.arange(5), timeout=PATIENCE_SECONDS), np.arange(0, 10, 2))
    pool.remove("factor")

    shared = pool.zeros((10000,), np.uint8)
    tasks.put({"shared": shared})
    child.join()
    assert child.exitcode == -signal.SIGKILL and (shared == 7).all()
    assert_same(tasks.get(timeout=PATIENCE_SECONDS), {"shared": shared})
    tasks.task_done()
    tasks.join()


def await_empty_pool() -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    gc.collect()
    while bufpool.connect().stats()["live_buffers"]:
        assert time.monotonic() < deadline, "buffers are left in the pool"
        time.sleep(0.01)


if __name__ == "__main__":
    assert_wheel(sys.argv[1])
    be_parent(sys.argv[2])
    await_empty_pool()
