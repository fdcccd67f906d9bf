"""Each wait has a form that leaves the event loop running, and loses nothing if cancelled."""
import asyncio
import concurrent.futures
import queue
import time

import numpy as np
import pytest

import bufpool
from support import MIB, PATIENCE, POOL_BYTES, join, start


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, PATIENCE))


async def started(coroutine):
    """A task that has begun to wait."""
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0.01)
    assert not task.done()
    return task


def test_many_tasks_share_a_small_queue(pool):
    async def main():
        q = bufpool.Queue(2)
        results = await asyncio.gather(*(q.get_async() for _ in range(200)),
                                       *(q.put_async(i) for i in range(200)))
        assert sorted(results[:200]) == list(range(200))
        with pytest.raises(queue.Empty):
            await q.get_async(0.01)
        with pytest.raises(queue.Full):
            for _ in range(3):
                await q.put_async(0, 0.01)

    run(main())


def test_cancelling_loses_nothing(pool):
    async def main():
        q = bufpool.Queue()
        for n_turns in range(6):
            first, second = await started(q.get_async()), await started(q.get_async())
            await q.put_async("item")
            time.sleep(0.005)
            for _ in range(n_turns):
                await asyncio.sleep(0)
            assert await (second if first.cancel() else first) == "item"
            second.cancel()
        assert q.empty()

    run(main())


def test_an_idle_wait_takes_no_processor(pool):
    async def main():
        q = bufpool.Queue()
        task = await started(q.get_async())
        q.put(1)
        await task
        task = await started(q.get_async())
        before = time.process_time()
        await asyncio.sleep(0.3)
        assert time.process_time() - before < 0.1
        q.close()
        with pytest.raises(ValueError, match="closed"):
            await task

    run(main())


def test_loops_in_two_threads_and_a_child_share_a_queue(pool):
    q, results = bufpool.Queue(), bufpool.Queue()

    async def relay():
        while (item := await q.get_async()) is not None:
            results.put(item)

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        relays = [threads.submit(run, relay()) for _ in range(2)]
        time.sleep(0.05)
        child = start(lambda: run(relay()))
        for item in [*range(300), None, None, None]:
            q.put(item)
        for each in relays:
            each.result()
    join(child)
    assert sorted(results.get_nowait() for _ in range(300)) == list(range(300))


def test_waiting_for_memory(pool):
    async def main():
        q = bufpool.JoinableQueue()
        hoard = [pool.alloc(4 * MIB) for _ in range(POOL_BYTES // (4 * MIB))]
        with pytest.raises(MemoryError):
            await pool.alloc_async(MIB, 0.01)
        tasks = [await started(each) for each in (
            pool.alloc_async(MIB), q.put_async(np.ones(1000)), pool.put_async("name", 1))]
        hoard.clear()
        await asyncio.gather(*tasks)
        pool.remove("name")

        joining = await started(q.join_async())
        assert (await q.get_async()).sum() == 1000
        q.task_done()
        await joining

    run(main())


@pytest.mark.parametrize("limit", [(), ("--quota", "32M")])
def test_tasks_that_wait_for_memory_are_woken_in_turn(daemon, monkeypatch, limit):
    async def main(pool):
        hoard = []
        with pytest.raises(MemoryError):
            while True:
                hoard.append(pool.alloc(4 * MIB))
        tasks = [await started(pool.alloc_async(size * MIB)) for size in (8, 1, 2, 1)]
        tasks.pop(0).cancel()
        await asyncio.sleep(0.02)
        assert not any(task.done() for task in tasks)
        del hoard[:2]
        assert [len(each) // MIB for each in await asyncio.gather(*tasks)] == [1, 2, 1]

    daemon.stop()
    daemon.start(*limit)
    monkeypatch.setattr(bufpool._port, "_COLLECT_SECONDS", 1000)  # so that no task looks unbidden
    run(main(bufpool.connect()))


def test_a_topic_is_iterated_until_the_publisher_leaves(pool):
    async def collect(subscriber):
        return [item async for item in subscriber]

    async def main():
        with pool.publisher("t", capacity=2, temporary=True) as publisher:
            tasks = [await started(collect(pool.subscriber("t", hangup=True))) for _ in range(3)]
            for i in range(20):
                await publisher.send_async(i)
        assert await asyncio.gather(*tasks) == [list(range(20))] * 3

    run(main())


def test_requests_in_flight_are_answered_out_of_order(pool):
    async def serve(worker):
        jobs = []
        async for job in worker:
            jobs.append(job)
            if len(jobs) == 50 or job.value == "never":
                for each in reversed(jobs):
                    with each:
                        if each.value != "never":
                            await each.reply_async(-each.value)
                jobs.clear()

    async def main():
        with pool.caller("rpc", capacity=8, temporary=True) as caller:
            server = await started(serve(pool.worker("rpc", hangup=True)))
            with pytest.raises(TimeoutError):
                await caller.request_async("never", 0.02)
            for _ in range(2):
                replies = await asyncio.gather(*map(caller.request_async, range(50)))
                assert replies == [-i for i in range(50)]
            waiting = await started(caller.request_async("never"))
        with pytest.raises(ValueError, match="closed"):
            await waiting
        await server

    run(main())
