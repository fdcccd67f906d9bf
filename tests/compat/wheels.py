"""wheels.py FOLDER FOLDER: a parent with the first unpacked wheel, and a child with the second.

The child is spawned, as after an upgrade of the package under a running program. It compares each
object that it gets with its own, and sends both back, so every form of message is written and read
by both releases.
"""
import contextlib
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
REPLY_ERRORS: dict[str, Any] = {"reply_errors": True} if hasattr(bufpool, "RemoteError") else {}


def samples() -> list[Any]:
    """An object for each form of message, and for each way in which an array travels."""
    grid = np.arange(60000, dtype=np.float32).reshape(200, 300)
    in_pool = bufpool.connect().empty(grid.shape, grid.dtype)
    in_pool[:] = grid
    other = bufpool.connect().zeros(100, np.uint8)[33:]
    records = np.array([(1, 2.5), (3, 4.5)], dtype=[("id", ">i2"), ("value", "<f8")])
    return [None, {"text": "\u00e9", "bytes": bytes(100000)},
            grid, grid.T, grid[:0], records, np.array(["2020-01-01"], "datetime64[D]"),
            in_pool, in_pool[::-2, 5:],
            {"image": grid, "label": np.arange(3), "columns": np.asfortranarray(grid)},
            {"image": in_pool, "part": in_pool[10:20, ::3], "records": records},
            {"copied": grid, "late": in_pool[150:, 7:], "other": other, "early": in_pool[3]}]


def fives() -> list[Any]:
    arrays = [bufpool.connect().empty(100000, np.uint8) for _ in range(3)]
    for array in arrays:
        array[:] = 5
    return [arrays[0], arrays[1][777:], arrays[2][::-1]]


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

    # Only the message keeps these arrays alive, since the parent has dropped them.
    for array in tasks.get(timeout=PATIENCE_SECONDS):
        assert isinstance(array.base, bufpool.Buffer) and (array == 5).all()
    results.put(fives())
    tasks.task_done()

    pool = bufpool.connect()
    with pool.worker("doubling") as worker, worker.take(timeout=PATIENCE_SECONDS) as job:
        job.reply(job.value * pool.get("factor"))

    with pool.worker("failing", **REPLY_ERRORS) as worker:
        with contextlib.suppress(KeyError), worker.take(timeout=PATIENCE_SECONDS):
            raise KeyError("missing")
        with worker.take(timeout=PATIENCE_SECONDS) as job:
            job.reply({"deliveries": job.deliveries, "named": pool.get("nested")["array"]})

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
    tasks.put(fives())
    tasks.join()
    assert all((array == 5).all() for array in results.get(timeout=PATIENCE_SECONDS))

    pool.put("factor", np.full(5, 2))
    with pool.caller("doubling") as caller:
        assert_same(caller.request(np.arange(5), timeout=PATIENCE_SECONDS), np.arange(0, 10, 2))
    pool.remove("factor")

    # One side, or the daemon, is of release 0.2. So an exception brings the job back.
    pool.put("nested", {"array": pool.zeros(10000)[5000:]})
    with pool.caller("failing") as caller:
        reply = caller.request(None, timeout=PATIENCE_SECONDS)
    assert_same(reply, {"deliveries": 2, "named": np.zeros(5000)})
    assert np.shares_memory(reply["named"], pool.get("nested")["array"])
    pool.remove("nested")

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
