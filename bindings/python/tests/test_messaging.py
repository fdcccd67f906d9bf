"""Channels, jobs, topics and requests."""
import concurrent.futures
import math
import os
import pickle
import signal

import numpy as np
import pytest

import bufpool
from support import PATIENCE, START_METHODS, eventually, in_pool, join, kill, live, start


def test_a_channel_times_out_hangs_up_and_breaks(pool):
    receiver = pool.receiver("c", capacity=2, hangup=True)
    with pytest.raises(TimeoutError):
        receiver.recv(0.01)
    with pool.sender("c") as sender:
        sender.send(1)
        sender.send(None)
        with pytest.raises(TimeoutError):
            sender.send([pool.empty(1)], 0.01)
        assert sender.depth() == 2
    assert list(receiver) == [1, None]
    with pytest.raises(EOFError):
        receiver.recv()
    with pytest.raises(ValueError, match="closed"):
        sender.send(1)

    sender = pool.sender("c", hangup=True)
    receiver.close()
    with pytest.raises(BrokenPipeError):
        sender.send(1)
    receiver = pool.receiver("c")
    pool.remove_channel("c")
    with pytest.raises(BrokenPipeError):
        receiver.recv()


def test_bad_options_are_named(pool):
    with pool.sender("taken"):
        for error, text, call in [
                (FileNotFoundError, "nowhere", lambda: pool.receiver("nowhere", create="never")),
                (FileExistsError, "taken", lambda: pool.receiver("taken", create="exclusive")),
                (FileNotFoundError, "nowhere", lambda: pool.remove_topic("nowhere")),
                (ValueError, "channel and a topic", lambda: pool.publisher("taken")),
                (ValueError, "'drop-oldest'", lambda: pool.subscriber("t", overflow="drop")),
                (ValueError, "capacity", lambda: pool.sender("c", capacity=-1)),
                (ValueError, "capacity", lambda: pool.sender("c", capacity=2**32 + 1)),
                (ValueError, "dead_letter", lambda: pool.worker("c", max_deliveries=2)),
                (ValueError, "bytes_only", lambda: pool.sender("c").send(1, header=b"h"))]:
            with pytest.raises(error, match=text):
                call()


def test_bytes_carry_a_header_and_are_forwarded_in_place(pool):
    sender, receiver = pool.sender("c", bytes_only=True), pool.receiver("c", bytes_only=True)
    with pytest.raises(ValueError, match="at most 64"):
        sender.send(b"", header=bytes(65))
    sender.send(b"0123456789", header=b"h" * 64)
    first = receiver.recv_message()
    sender.send(first.value[2:5])
    second = receiver.recv()
    assert (first.header, second, second.handle) == (b"h" * 64, b"234", first.value.handle)

    sender.send(b"no pickle.")
    with pytest.raises(pickle.UnpicklingError, match="bytes_only"):
        pool.receiver("c").recv()


def send_one(pool, sender):
    sender.send(pool.get("name"))


@pytest.mark.parametrize("method", START_METHODS)
def test_pools_and_endpoints_work_in_children(pool, method):
    pool.put("name", "value")
    join(start(send_one, pool, pool.sender("c", create="exclusive"), method=method))
    assert pool.receiver("c").recv(0) == "value"
    pool.remove("name")


def test_an_inherited_endpoint_that_is_unused_holds_nobody_up(pool):
    sender, receiver = pool.sender("c"), pool.receiver("c", hangup=True)
    start(signal.pause)
    sender.close()
    with pytest.raises(EOFError):
        receiver.recv(PATIENCE)


def test_a_with_block_acknowledges_and_an_exception_gives_back(pool):
    worker = pool.worker("jobs")
    pool.sender("jobs").send({"image": pool.zeros(1000)})
    with pytest.raises(KeyError), worker.take() as job:
        job.value["missing"]
    worker.take(0).give_back()
    assert worker.take(0).deliveries == 3  # and is dropped
    with worker.take(0) as job:
        assert job.deliveries == 4
        join(start(pytest.raises, ValueError, job.ack))
    with pytest.raises(ValueError, match="already"):
        job.ack()
    with pytest.raises(TimeoutError):
        worker.take(0)

    image = job.value["image"]
    del job
    assert in_pool(image) and not image.flags.writeable
    eventually(lambda: live(pool) == 1)


def die_on_a_job(pool):
    with pool.worker("jobs").take():
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_job_survives_its_workers_up_to_the_limit(pool):
    worker = pool.worker("jobs", max_deliveries=2, dead_letter="failed")
    array = pool.empty(3)
    array[:] = 1, 2, 3
    pool.sender("jobs").send([array])
    del array
    for _ in range(2):
        start(die_on_a_job, pool).join(PATIENCE)
    assert pool.receiver("failed").recv(PATIENCE)[0].tolist() == [1, 2, 3]
    assert worker.depth() == 0


def test_subscribers_share_one_read_only_copy(pool):
    publisher = pool.publisher("t", temporary=True)
    first, second = pool.subscriber("t"), pool.subscriber("t", writable=True)
    publisher.send(np.zeros(1000))
    publisher.send({"made": pool.zeros(1000), "copied": np.zeros(1000), "small": np.zeros(1)})
    plain, nested = first.recv(), first.recv()
    assert not any(array.flags.writeable for array in (plain, *nested.values()))

    second.recv()[0] = 1
    for array in second.recv().values():
        array[0] = 1
    assert (plain[0], nested["made"][0], nested["copied"][0]) == (1, 1, 1)


def test_slow_subscribers_choose_what_they_miss(pool):
    publisher = pool.publisher("t", capacity=4, history=2, temporary=True)
    lossy = pool.subscriber("t", overflow="drop-oldest", backlog=2)
    newest = pool.subscriber("t", overflow="newest-only")
    for number in range(200):  # far more than the pool holds, unless dropped arrays are collected
        publisher.send((number, pool.empty(1 << 20, "u1")))
    message = lossy.recv_message()
    assert (message.value[0], message.missed, newest.recv()[0]) == (198, 198, 199)
    assert pool.subscriber("t", replay=1).recv(0)[0] == 199

    with pool.subscriber("t"), pytest.raises(TimeoutError):
        for _ in range(5):
            publisher.send(None, 0.01)


def subscribe_and_stall(pool, told):
    with pool.subscriber("t"):
        told.put(None)
        signal.pause()


def test_a_killed_subscriber_frees_the_publisher(pool):
    publisher, told = pool.publisher("t", capacity=1, temporary=True), bufpool.Queue()
    child = start(subscribe_and_stall, pool, told)
    told.get(timeout=PATIENCE)
    publisher.send(1)
    kill(child)
    publisher.send(2, PATIENCE)


def double(pool):
    for job in pool.worker("rpc"):
        with job:
            job.reply(job.value * 2)


def test_each_thread_gets_its_own_replies(pool):
    caller = pool.caller("rpc", temporary=True)
    start(double, pool)
    with concurrent.futures.ThreadPoolExecutor(8) as threads:
        assert list(threads.map(caller.request, range(400))) == list(range(0, 800, 2))
    assert caller.request(np.ones(5)).tolist() == [2] * 5


def test_a_late_reply_is_dropped(pool):
    caller, server = pool.caller("rpc"), pool.receiver("rpc")
    with pytest.raises(TimeoutError, match="reply"):
        caller.request("slow", 0.01)
    request = server.recv_message()
    assert request.is_request
    request.reply([pool.empty(10)])
    del request
    eventually(lambda: live(pool) == 0)

    pool.sender("rpc").send("one way")
    with pytest.raises(ValueError, match="no request"):
        server.recv_message().reply(1)


def test_a_message_can_be_a_header_alone(pool):
    sender = pool.sender("c", bytes_only=True)
    sender.send(None, header=b"end")
    message = pool.receiver("c", bytes_only=True).recv_message()
    assert (message.header, message.value, message.parts) == (b"end", b"", [])
    with pytest.raises(TypeError):
        sender.send(None)


def test_a_durable_subscription_goes_on_where_it_left_off(pool):
    publisher = pool.publisher("t")
    with pool.subscriber("t", durable="log", away=math.inf) as subscriber:
        publisher.send_batch("ab")
        assert subscriber.recv_message().sequence == 1
        for call in (lambda: pool.subscriber("t", durable="log"),
                     lambda: pool.remove_subscription("t", "log")):
            with pytest.raises(OSError, match="in use"):
                call()
    publisher.send("c")
    with pool.subscriber("t", durable="log") as subscriber:
        assert [(each.value, each.sequence, each.missed) for each in subscriber.recv_batch(9)] == [
            ("b", 2, 0), ("c", 3, 0)]
    publisher.send("d")
    pool.remove_subscription("t", "log")
    with pytest.raises(FileNotFoundError, match="log"):
        pool.remove_subscription("t", "log")
    with pytest.raises(ValueError, match="away"):
        pool.subscriber("t", away=1)
    pool.remove_topic("t")
