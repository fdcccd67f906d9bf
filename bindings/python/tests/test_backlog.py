"""An unbounded Queue takes more than its pool or its channel has room for, and keeps the order."""
import asyncio
import collections
import queue
import signal
import sys
import threading
import time

import numpy as np
import pytest

import bufpool
from support import MIB, PATIENCE, POOL_BYTES, eventually, in_pool, join, start

CHANNEL_MAX = 65536
N_ITEMS = 2 * POOL_BYTES // MIB


@pytest.fixture
def quick_stalls(monkeypatch):
    monkeypatch.setattr(bufpool._backlog, "STALL_SECONDS", 0.05)


def item(i):
    return np.full(MIB, i, np.uint8)


def fill_pool(q):
    with pytest.raises(queue.Full):
        while True:
            q.put(item(0), timeout=0)
    return q.qsize()


def work(tasks, results):
    bufpool._backlog.STALL_SECONDS = 0.05
    while (task := tasks.get()) is not None:
        results.put({"result": task + 1} if task[0] % 2 else task + 1)


def test_all_tasks_may_be_put_before_any_result_is_got_and_kept(pool, quick_stalls):
    tasks, results = bufpool.Queue(), bufpool.Queue()
    workers = [start(work, tasks, results) for _ in range(2)]
    for i in range(N_ITEMS):
        tasks.put(item(i))
    for _ in workers:
        tasks.put(None)
    kept = [results.get(timeout=PATIENCE) for _ in range(N_ITEMS)]
    for worker in workers:
        join(worker)
    arrays = [each["result"] if isinstance(each, dict) else each for each in kept]
    assert sorted((a.min(), a.max()) for a in arrays) == [(i + 1, i + 1) for i in range(N_ITEMS)]


def pass_on(tasks, results):
    while (task := tasks.get()) is not None:
        results.put((int(task[0]), task))


def test_tasks_that_are_passed_on_do_not_hold_the_room_that_their_message_needs(pool, quick_stalls):
    tasks, results = bufpool.Queue(), bufpool.Queue()
    n = fill_pool(tasks)
    worker = start(pass_on, tasks, results)
    tasks.put(None)
    assert [results.get(timeout=PATIENCE)[1].size for _ in range(n)] == [MIB] * n
    join(worker)


@pytest.mark.parametrize("kind", [bufpool.Queue, bufpool.JoinableQueue])
@pytest.mark.parametrize("in_task", [False, True])
def test_what_is_spilled_arrives_as_it_was_and_in_order(pool, quick_stalls, kind, in_task):
    q, shared = kind(), pool.zeros(8)
    put = (lambda obj: asyncio.run(q.put_async(obj))) if in_task else q.put
    n = fill_pool(q)
    array, data = item(1), bytearray(b"x" * MIB)
    for each in (array, [array[::-1], data, shared], "small", shared):
        put(each)
    array[:], data[:] = 2, bytes(MIB)
    with pytest.raises(queue.Full):
        q.put("after them", timeout=0.01)
    with pytest.raises(MemoryError, match="more than the pool"):
        put(np.zeros(POOL_BYTES + 1, np.uint8))

    kept = []
    for _ in range(n + 4):
        kept.append(q.get(timeout=PATIENCE))
        getattr(q, "task_done", int)()
    alone, nested, small, last = kept[n:]
    assert (set(alone), set(nested[0]), nested[1], small) == ({1}, {1}, b"x" * MIB, "small")
    assert np.shares_memory(nested[2], shared) and np.shares_memory(last, shared) and q.empty()


def test_a_full_pool_holds_a_sender_back_while_the_queue_is_being_emptied(pool, monkeypatch):
    """The large item waits through several periods, in each of which some small ones leave."""
    q, deadlines, fill = bufpool.Queue(), [], bufpool._backlog.fill
    n = fill_pool(q)

    def fill_while_a_consumer_runs(connection, draft, timeout):
        deadlines.append(timeout)
        for _ in range(min(4, q.qsize())):
            q.get()
        return fill(connection, draft, 0)

    monkeypatch.setattr(bufpool._backlog, "fill", fill_while_a_consumer_runs)
    q.put(np.ones(POOL_BYTES // 2, np.uint8))
    assert len(deadlines) >= n // 8 and not q._backlog.drafts
    q.close()


def test_a_stall_lets_only_a_part_of_the_pools_size_into_the_heap(pool, quick_stalls, monkeypatch):
    q = bufpool.Queue()
    n = fill_pool(q)
    q.put(item(1))
    monkeypatch.setattr(bufpool._backlog, "STALL_SECONDS", PATIENCE)
    sender = threading.Thread(target=lambda: [q.put(item(1)) for _ in range(N_ITEMS)])
    sender.start()
    for _ in range(n + 1 + N_ITEMS):
        time.sleep(0.002)
        assert len(q._backlog.drafts) <= POOL_BYTES // MIB // 16 + 2
        q.get(timeout=PATIENCE)
    sender.join()


def test_a_consumer_gets_views_unless_it_keeps_much_of_a_pool_that_is_filling(pool):
    q, kept = bufpool.Queue(1), []
    for i in range(N_ITEMS):
        q.put(item(i), timeout=PATIENCE)
        kept.append(q.get())
    assert all(map(in_pool, kept[:POOL_BYTES // MIB * 2 // 3]))
    assert not in_pool(kept[-1]) and kept[-1].flags.writeable

    shared = pool.zeros(MIB, np.uint8)
    q.put([shared, pool.alloc(5)])
    got = q.get()
    assert np.shares_memory(got[0], shared) and type(got[1]) is bufpool.Buffer


def test_a_consumer_of_large_items_leaves_room_for_the_next(pool):
    q = bufpool.Queue()
    for i in range(3):
        q.put(np.full(5 * POOL_BYTES // 8, i, np.uint8), timeout=PATIENCE)
        latest = q.get()
        assert latest[-1] == i


def test_an_item_that_gets_no_room_is_reported_and_delays_no_get_for_ever(
        pool, quick_stalls, monkeypatch, caplog):
    monkeypatch.setattr(bufpool._backlog, "_WARNING_SECONDS", 0)
    monkeypatch.setattr(bufpool._queue, "STALL_SECONDS", 0.05)
    q, held = bufpool.Queue(), pool.alloc(3 * POOL_BYTES // 4)
    q.put(bytes(POOL_BYTES // 2))
    with pytest.raises(queue.Empty):
        q.get(timeout=0.01)
    eventually(lambda: "waits for memory: the pool is full" in caplog.text)
    del held
    assert len(q.get(timeout=PATIENCE)) == POOL_BYTES // 2


def test_a_signal_handler_may_put_at_any_line_of_another_put(pool):
    """The channel is full, and each round starts with no backlog and no feeder."""
    q, got, n_handled = bufpool.Queue(), collections.Counter(), 0
    for _ in range(CHANNEL_MAX):
        q.put(None)

    def handler(*_):
        nonlocal n_handled
        n_handled += 1
        q.put(-n_handled)

    def trace(frame, event, argument):
        nonlocal lines_left
        lines_left -= 1
        if lines_left == 0:
            signal.raise_signal(signal.SIGUSR1)
        return trace

    old, n_rounds = signal.signal(signal.SIGUSR1, handler), 0
    try:
        while n_handled == n_rounds:
            lines_left = n_rounds = n_rounds + 1
            sys.settrace(trace)
            q.put(n_rounds)
            sys.settrace(None)
            time.sleep(0.005)  # if there are two feeders, both now wait to send the same item
            got.update(q.get(timeout=PATIENCE) for _ in range(1 + (n_handled == n_rounds)))
            eventually(lambda: not q._backlog.drafts)
    finally:
        sys.settrace(None)
        signal.signal(signal.SIGUSR1, old)

    got.update(q.get_nowait() for _ in range(q.qsize()))
    assert got.pop(None) == CHANNEL_MAX and n_rounds > 50
    assert sorted(got.elements()) == [*range(-n_handled, 0), *range(1, n_rounds + 1)]
