"""Video frames to several subscribers, each at its own pace, with no copy of any frame."""
import multiprocessing
import time

import numpy as np

import bufpool

N_FRAMES = 100


def watch(pool: bufpool.Pool, name: str, overflow: bufpool.Overflow, seconds: float,
          ready: bufpool.Queue[str]) -> None:
    frames = pool.subscriber("frames", overflow=overflow, hangup=True)
    ready.put(name)
    n_seen = 0
    for frame in frames:  # ends when the camera has closed, or died
        assert frame["pixels"][-1, -1, 0] == frame["number"]  # a read-only view
        n_seen += 1
        time.sleep(seconds)
    print(f"{name} saw {n_seen} of {N_FRAMES} frames\n", end="")


def main() -> None:
    pool = bufpool.connect()
    ready: bufpool.Queue[str] = bufpool.Queue()
    watchers = [multiprocessing.Process(target=watch, args=(pool, *settings, ready))
                for settings in [("recorder", "wait", 0), ("detector", "drop-oldest", 0.02),
                                 ("preview", "newest-only", 0.05)]]

    with pool.publisher("frames", capacity=8, temporary=True) as camera:
        for watcher in watchers:
            watcher.start()
        for _ in watchers:
            ready.get()
        for number in range(N_FRAMES):
            pixels = pool.empty((720, 1280, 3), np.uint8)
            pixels[:] = number
            camera.send({"number": number, "pixels": pixels})
            time.sleep(0.002)

    for watcher in watchers:
        watcher.join()


if __name__ == "__main__":
    main()
