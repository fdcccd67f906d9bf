"""loaders.py LOADER ms=N: prints the milliseconds for each batch of 64x3x224x224 floats.

It times whole epochs, so that no batch has been fetched ahead of the clock. The loop reads a number
in each page of each batch.
"""
import importlib
import io
import mmap
import os
import sys
import time
from typing import Any, Callable

import numpy as np
import torch
from torch.utils import data

import bufpool.torch

BATCH_SIZE = 64
SIDE = 224
N_PICTURES = 64  # different ones, so that a batch's items are not all in the CPU's cache
N_WORKERS = len(os.sched_getaffinity(0))
Image = importlib.import_module("PIL.Image")


def photograph(seed: int) -> bytes:
    """Smooth shapes and some grain, of ImageNet's usual size: 500x375, and about 100 KB."""
    random = np.random.default_rng(seed)
    shapes = Image.fromarray(random.integers(20, 236, (12, 16, 3), np.uint8)).resize((500, 375))
    pixels = np.asarray(shapes) + random.integers(-16, 17, (375, 500, 1))
    file = io.BytesIO()
    Image.fromarray(pixels.clip(1, 255).astype(np.uint8)).save(file, "JPEG", quality=92)
    return file.getvalue()


def decode(jpeg: bytes) -> torch.Tensor:
    picture = Image.open(io.BytesIO(jpeg)).resize((SIDE, SIDE), Image.BILINEAR, (62, 0, 437, 375))
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1).contiguous().float().div_(255)


class Pictures(data.Dataset[tuple[torch.Tensor, int]]):
    def __init__(self, sources: list[Any], load: Callable[[Any], Any],
                 batches_per_worker: int) -> None:
        self.sources = sources
        self.load = load
        self.length = batches_per_worker * N_WORKERS * BATCH_SIZE

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        return self.load(self.sources[index % N_PICTURES]), index


def make_loader(name: str, pictures: Pictures) -> Any:
    if name == "no workers":
        return data.DataLoader(pictures, BATCH_SIZE, shuffle=True)
    if name == "file_system":
        importlib.import_module("torch.multiprocessing").set_sharing_strategy(name)
    kind = bufpool.torch.DataLoader if name == "bufpool" else data.DataLoader
    return kind(pictures, BATCH_SIZE, shuffle=True, num_workers=N_WORKERS, persistent_workers=True,
                multiprocessing_context="fork")


def run_epoch(loader: Any) -> None:
    seen = []
    for images, labels in loader:
        assert images.shape == (BATCH_SIZE, 3, SIDE, SIDE)
        assert images.numpy().reshape(-1)[::mmap.PAGESIZE // 4].mean() > 0.25
        seen += labels.tolist()
    assert sorted(seen) == list(range(len(loader.dataset)))


def measure(loader: Any, seconds: float) -> float:
    run_epoch(loader)
    start, n_epochs = time.perf_counter(), 0
    while not n_epochs or time.perf_counter() - start < seconds:
        run_epoch(loader)
        n_epochs += 1
    return (time.perf_counter() - start) / (n_epochs * len(loader))


def main() -> None:
    name, length = sys.argv[1:]
    seconds = int(length.removeprefix("ms=")) / 1000
    jpegs = [photograph(seed) for seed in range(8)] * (N_PICTURES // 8)
    workloads = {"ready": Pictures(list(map(decode, jpegs)), lambda tensor: tensor, 16),
                 "jpeg": Pictures(jpegs, decode, 3)}
    for workload, pictures in workloads.items():
        print(f"ms_{workload} {1e3 * measure(make_loader(name, pictures), seconds)}", flush=True)


if __name__ == "__main__":
    main()
