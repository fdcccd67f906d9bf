"""A pool of workers that loses no job to kill -9: here, one is killed after every 20 results."""
import multiprocessing
import random
import time

import numpy as np

import bufpool

N_JOBS = 100


def work(pool: bufpool.Pool) -> None:
    results = pool.sender("results")
    for job in pool.worker("jobs"):
        with job:  # acknowledged at the end; queued again on an exception, or if we are killed
            number, image = job.value
            time.sleep(0.01)
            results.send((number, int(image.sum()), job.deliveries))


def start_worker(pool: bufpool.Pool) -> multiprocessing.Process:
    worker = multiprocessing.Process(target=work, args=(pool,), daemon=True)
    worker.start()
    return worker


def main() -> None:
    pool = bufpool.connect()
    jobs = pool.sender("jobs", capacity=N_JOBS, temporary=True)
    results = pool.receiver("results", temporary=True)
    workers = [start_worker(pool) for _ in range(4)]
    for number in range(N_JOBS):
        jobs.send((number, np.full((256, 256), number, np.uint8)))

    # A worker that dies between its result and its acknowledgement makes that result come twice.
    sums: dict[int, int] = {}
    n_repeated = 0
    while len(sums) < N_JOBS:
        number, total, deliveries = results.recv()
        sums[number] = total
        n_repeated += deliveries > 1
        if len(sums) % 20 == 10:
            workers.pop(random.randrange(len(workers))).kill()
            workers.append(start_worker(pool))

    assert sums == {number: number * 256 * 256 for number in range(N_JOBS)}
    print(f"all {N_JOBS} jobs are done, {n_repeated} of them after their worker was killed")


if __name__ == "__main__":
    main()
