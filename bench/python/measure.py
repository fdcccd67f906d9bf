"""measure.py CARRIER SIZE... ms=N: prints the microseconds for each item, in a line for each size.

A size of 0 stands for a small dictionary. The receiver of an array reads a byte of each page.
"""
import mmap
import sys
import time
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from carriers import CARRIERS, FORK, IN_FLIGHT, Carrier

# What every byte of an array is, or the dictionary's "mark".
MORE, LAST = 1, 2


def is_last(item: Any) -> bool:
    if isinstance(item, dict):
        return bool(item["mark"] == LAST)
    marks = item[::mmap.PAGESIZE].tobytes()
    assert marks.count(marks[0]) == len(marks) and marks[0] in (MORE, LAST)
    return bool(marks[0] == LAST)


def receive(carrier: Carrier, done: Connection) -> None:
    carrier.open(sending=False)
    done.send(None)
    for _ in ("warm-up", "measurement"):
        while not carrier.receive(is_last):
            pass
        done.send(None)


def measure(carrier: Carrier, size: int, seconds: float) -> float:
    more, last = (np.full(size, mark, np.uint8) if size else {"mark": mark, "path": "a/b.jpg",
                                                              "box": (1.5, 2.5)}
                  for mark in (MORE, LAST))
    heard, done = FORK.Pipe(duplex=False)
    receiver = FORK.Process(target=receive, args=(carrier, done), daemon=True)
    receiver.start()
    done.close()
    heard.recv()
    carrier.open(sending=True)

    def send_for(duration: float, n_at_least: int) -> float:
        start = time.perf_counter()
        n_sent = 1
        while n_sent < n_at_least or time.perf_counter() - start < duration:
            carrier.send(more)
            n_sent += 1
        carrier.send(last)
        heard.recv()
        return (time.perf_counter() - start) / n_sent

    send_for(seconds / 4 if carrier.n_warm_up > 1 else 0, carrier.n_warm_up)
    result = send_for(seconds, IN_FLIGHT)
    receiver.join()
    return result


def main() -> None:
    name, *sizes, length = sys.argv[1:]
    seconds = int(length.removeprefix("ms=")) / 1000
    for size in map(int, sizes):
        print(f"us_{size} {1e6 * measure(CARRIERS[name](size), size, seconds)}", flush=True)


if __name__ == "__main__":
    main()
