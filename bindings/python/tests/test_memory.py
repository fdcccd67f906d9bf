"""Buffers, names, and the rule that no view outlives its memory: not by closing, not by forking."""
import asyncio
import gc
import io
import json
import os
import pickle
import signal
import subprocess
import threading

import numpy as np
import pytest

import bufpool
from support import (FORK, MIB, PATIENCE, POOL_BYTES, eventually, finish, join, live, scribble,
                     script, start)


def test_a_buffer_has_the_buffer_protocol(pool):
    buffer = pool.alloc(5)
    assert io.BytesIO(b"hello").readinto(buffer) == len(buffer) == 5
    buffer[0] = ord("j")
    buffer[3:] = b"!!"
    assert (bytes(buffer), buffer[1], buffer[:2]) == (b"jel!!", ord("e"), b"je")
    assert buffer.part(1, 2) == b"el" != buffer and buffer.part(1, 2).offset == 1
    assert bytes(pool.alloc(0)) == b""


def test_a_buffer_refuses_what_is_outside_it(pool):
    buffer = pool.alloc(8)
    for call in (lambda: buffer.part(4, 5), lambda: buffer.part(-1, 1), lambda: buffer.part(9, 0),
                 lambda: buffer.write(b"abc", 6), lambda: buffer.write(b"a", -1),
                 lambda: pool.alloc(-1)):
        with pytest.raises(ValueError):
            call()
    for call in (lambda: buffer.toreadonly().write(b"a"), lambda: bufpool.Buffer(),
                 lambda: buffer.toreadonly().part(0, 1).__setitem__(0, 1),
                 lambda: buffer.__delitem__(0), lambda: pickle.dumps(buffer)):
        with pytest.raises(TypeError):
            call()


@pytest.mark.parametrize("view", [memoryview, np.frombuffer, lambda b: b.part(8, 8)[:],
                                  lambda b: np.ndarray(8, "u1", b)[2:]])
def test_a_view_outlives_its_buffer_and_the_pool(daemon, view):
    with bufpool.connect() as pool:
        buffer = pool.alloc(MIB)
        buffer.write(bytes(MIB))
        kept = view(buffer)
    with pytest.raises(ValueError, match="closed"):
        pool.alloc(1)
    del buffer, pool

    join(start(lambda: scribble(bufpool.connect())))
    assert not any(bytes(kept))
    del kept
    eventually(lambda: json.loads(daemon.tool("stat", "--json").stdout)["live_buffers"] == 0)


def test_allocation_waits_for_room_only_if_asked(pool):
    hoard = [pool.alloc(4 * MIB) for _ in range(POOL_BYTES // (4 * MIB))]
    with pytest.raises(MemoryError, match="no room"):
        pool.alloc(MIB)
    threading.Timer(0.05, hoard.pop).start()
    cycle = [pool.alloc(4 * MIB, timeout=PATIENCE)]
    cycle.append(cycle)
    del cycle
    assert len(pool.alloc(4 * MIB)) == 4 * MIB


def test_waiting_at_the_quota(daemon):
    daemon.stop()
    daemon.start("--quota", "4M")
    with bufpool.connect() as pool:
        with pytest.raises(MemoryError, match="quota"):
            pool.alloc(8 * MIB, timeout=None)

        held, n_collections = [pool.alloc(3 * MIB)], gc.get_stats()[2]["collections"]
        threading.Timer(0.3, held.clear).start()
        assert len(pool.alloc(3 * MIB, timeout=None)) == 3 * MIB
        assert gc.get_stats()[2]["collections"] - n_collections < 10


@pytest.mark.slow
def test_a_wait_for_room_ends_if_the_daemon_has_gone(daemon):
    with bufpool.connect() as pool:
        daemon.stop()
        with pytest.raises(ConnectionError):
            pool.alloc(32 * MIB, timeout=None)
    daemon.start()


def test_connecting_raises_the_fitting_errors(daemon, tmp_path):
    with pytest.raises(FileNotFoundError, match="missing"):
        bufpool.connect(tmp_path / "missing")
    for path in ("x" * 200, "a\0b", ""):
        with pytest.raises(ValueError):
            bufpool.connect(path)


def test_a_name_keeps_an_object_read_only(pool):
    weights = pool.zeros(1000)
    join(start(pool.put, "model", {"made": weights, "copied": np.ones(1000)}))
    weights[0] = 5
    del weights
    scribble(pool)

    model = pool.get("model")
    assert (model["made"][0], model["copied"].sum(), pool.names()) == (5, 1000, ["model"])
    for array in model.values():
        with pytest.raises(ValueError):
            array[0] = 1
        with pytest.raises(ValueError):
            array.flags.writeable = True
    pool.get("model", writable=True)["copied"][0] = 7
    with pytest.raises(FileExistsError):
        pool.put("model", [pool.empty(1)], replace=False)
    pool.remove("model")
    assert model["copied"][0] == 7
    for call in (pool.get, pool.remove):
        with pytest.raises(KeyError, match="model"):
            call("model")


def test_a_name_can_be_waited_for(pool):
    for get in pool.get, lambda *given: asyncio.run(pool.get_async(*given)):
        with pytest.raises(TimeoutError, match="ready"):
            get("ready", 0.01)
        threading.Timer(0.02, pool.put, ["ready", 7]).start()
        assert get("ready", PATIENCE) == 7
        pool.remove("ready")


def test_an_owned_name_lasts_as_long_as_its_process(pool, tmp_path):
    program = script(tmp_path, """
        import bufpool, gc, os
        with bufpool.connect() as pool:
            pool.put("service", [pool.zeros(10)], owned=True)
        del pool
        gc.collect()
        if not os.fork():
            os._exit(0)
        os.wait()
        print(flush=True)
        input()
        """)
    program.stdout.readline()
    assert pool.get("service")[0].shape == (10,)
    program.kill()
    program.communicate()
    eventually(lambda: pool.names() == [])


def test_what_is_read_only_stays_so_when_it_is_passed_on(pool):
    pool.put("shared", np.zeros(1000))
    q = bufpool.Queue()
    q.put(pool.get("shared"))
    q.put([pool.get("shared")[::2]])
    pool.remove("shared")
    assert not q.get().flags.writeable and not q.get()[0].flags.writeable


def test_names_in_bytes_are_those_of_the_tool(pool, daemon):
    name = "caf\udce9 ☕"
    daemon.tool("put", name, "-", input=b"from the shell")
    assert pool.get(name, bytes_only=True) == b"from the shell" and pool.names() == [name]
    with pytest.raises(pickle.UnpicklingError, match="bytes_only"):
        pool.get(name)
    pool.put(name, pool.get(name, bytes_only=True).part(5, 3), bytes_only=True)
    assert daemon.tool("get", name).stdout == b"the"
    pool.remove(name)
    for bad in ("", "x" * 256, "a\0b"):
        with pytest.raises(ValueError):
            pool.put(bad, 1)


def test_a_forked_child_keeps_what_its_parent_drops(pool):
    arrays, go = [pool.zeros(MIB, np.uint8), pool.zeros(5 * MIB, np.uint8)], FORK.Event()

    def check(generations):
        go.wait()
        assert not any(array.any() for array in arrays)
        if generations and (pid := os.fork()):
            arrays.clear()
            assert os.waitpid(pid, 0)[1] == 0
        elif generations:
            check(generations - 1)

    child = start(check, 2)
    arrays.clear()
    scribble(pool)
    go.set()
    join(child)


def test_a_forked_child_outlives_its_parent(pool, tmp_path):
    program = script(tmp_path, """
        import bufpool, os, sys
        pool = bufpool.connect()
        kept = pool.zeros(1 << 20, "u1")
        if os.fork():
            os.kill(os.getpid(), 9)
        sys.stdin.readline()
        print(kept.any(), len(pool.alloc(10)))
        """)
    assert program.wait(PATIENCE) == -signal.SIGKILL
    scribble(pool)
    assert program.communicate("go\n", PATIENCE) == ("False 10\n", "")


def test_a_forked_child_is_a_client_of_its_own(pool, daemon):
    shared, told = pool.zeros(4), bufpool.Queue()

    def write():
        shared[0] = 1
        told.put(None)
        signal.pause()

    child = start(write)
    told.get(timeout=PATIENCE)
    own = pool.alloc(MIB)
    clients = json.loads(daemon.tool("stat", "--json").stdout)["clients"]
    assert shared[0] == 1 and child.pid in [client["pid"] for client in clients]
    del own
    eventually(lambda: live(pool) == 1)


def test_without_a_daemon_a_forked_child_gets_copies(daemon):
    pool = bufpool.connect()
    arrays, go = [pool.zeros(size, np.uint8) for size in (16, 16, MIB)], FORK.Event()
    daemon.stop()

    def check():
        go.wait()
        if pid := os.fork():
            assert os.waitpid(pid, 0)[1] == 0
        assert not any(array.any() for array in arrays)
        with pytest.raises(ConnectionError, match="forked"):
            pool.alloc(1)

    child = start(check)
    for array in arrays:
        array[:] = 1
    go.set()
    join(child)


def test_a_child_that_was_forked_without_a_daemon_can_connect_later(daemon, tmp_path):
    daemon.stop()
    daemon.start("--backing-file", tmp_path / "pool")
    pool, go = bufpool.connect(), FORK.Event()
    pool.put("key", 7)
    daemon.stop()

    def check():
        go.wait()
        assert bufpool.connect().get("key") == 7

    child = start(check)
    daemon.start("--backing-file", tmp_path / "pool")
    go.set()
    join(child)


def test_forking_beside_busy_threads(pool):
    q, held, stop = bufpool.Queue(2), [pool.zeros(100)], threading.Event()

    def churn():
        while not stop.is_set():
            q.put(pool.zeros(100))
            held[0] = q.get()

    def check():
        assert not held[0].any() and len(pool.alloc(1)) == 1

    threads = [threading.Thread(target=churn) for _ in range(2)]
    for thread in threads:
        thread.start()
    try:
        for _ in range(10):
            join(start(check))
            subprocess.run("true", check=True)
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def test_views_and_waiting_threads_are_safe_at_exit(pool, tmp_path):
    assert finish(script(tmp_path, """
        import bufpool, os, threading
        class Late:
            def __del__(self, write=os.write):
                write(1, bytes(self.view))
        late = Late()
        late.view = bufpool.connect().alloc(2)[:]
        late.view[:] = b"ok"
        threading.Thread(target=bufpool.Queue().get, daemon=True).start()
        """)) == "ok"
