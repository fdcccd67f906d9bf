"""An inference server with batches, two priorities and deadlines. Run serve() in many processes."""
import contextlib
import multiprocessing
from typing import Any, Callable

import numpy as np

import bufpool


def classify(images: Any) -> Any:
    return images.mean(axis=(1, 2)).argmax(axis=1)


def serve(pool: bufpool.Pool, model: Callable[[Any], Any], deadline: float = 2) -> None:
    # If we hang or crash, another process gets our jobs, up to three times in all.
    workers = [pool.worker(name, deadline=deadline, max_deliveries=3, dead_letter="failed",
                           skip_abandoned=True, reply_errors=True) for name in ("urgent", "bulk")]
    while True:
        worker = bufpool.select(workers)
        # Another process may be quicker to take the jobs, or get them at our deadline.
        with contextlib.suppress(TimeoutError, bufpool.JobExpired):
            # After an exception each job is tried alone, and the faulty one's caller raises it.
            with worker.take_batch(32, timeout=0, linger=0.005) as jobs:
                labels = model(np.stack([job.value for job in jobs]))
                for job, label in zip(jobs, labels):
                    job.reply(int(label))


def main() -> None:
    pool = bufpool.connect()
    for _ in range(2):
        multiprocessing.Process(target=serve, args=(pool, classify), daemon=True).start()

    green = np.full((224, 224, 3), (0, 255, 0), np.uint8)
    print("label", pool.caller("urgent").request(green, timeout=30))
    try:
        pool.caller("bulk").request(np.zeros(5), timeout=30)
    except ValueError as error:
        print("refused:", error)


if __name__ == "__main__":
    main()
