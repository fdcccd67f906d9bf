"""bufpool.torch.DataLoader beside torch's own. They run with torch_tests.py."""
import collections
import os
import signal
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest
import torch
from torch.utils import data

import bufpool
from bufpool.torch import DataLoader
from support import MIB, PATIENCE, POOL_BYTES, eventually, live

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

Pair = collections.namedtuple("Pair", "left right")


class Items(data.Dataset):
    def __init__(self, make, n=12):
        self.make, self.n = make, n

    def __len__(self):
        return self.n

    def __getitem__(self, i):
        return self.make(i)


class Stream(data.IterableDataset):
    def __iter__(self):
        worker = data.get_worker_info()
        return map(nested, range(worker.id, 7 + 4 * worker.id, worker.num_workers))


class Image(torch.Tensor):
    def __getstate__(self):
        """torch 1.13 cannot unpickle the None that Python 3.11 would give."""
        return {"kind": "image"}


def image(i):
    return torch.full((3, 80, 80), float(i))


def nested(i):
    return {"image": image(i), "label": i, "name": f"item {i}", "noise": torch.rand(2),
            "pair": Pair(np.full((200, 200), i, np.int16), [image(i).bfloat16(), i / 2]),
            "turned": image(i).permute(2, 0, 1), "none": torch.empty(0, 3),
            "subclass": image(i).as_subclass(Image)}


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(ours, torch.Tensor):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert torch.equal(ours, theirs) and (ours.stride() == theirs.stride() or not ours.numel())
    elif isinstance(ours, dict):
        assert_same(list(ours.items()), list(theirs.items()))
    elif isinstance(ours, (list, tuple)):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        assert np.array_equal(ours, theirs)


def loader(dataset, kind=DataLoader, **options):
    return kind(dataset, **{"batch_size": 4, "num_workers": 2, "multiprocessing_context": "fork",
                            "timeout": PATIENCE} | options)


def padded(batch):
    return torch.nn.utils.rnn.pad_sequence(batch), [len(item) for item in batch]


@pytest.mark.parametrize("dataset, options", [
    (Items(nested, 10), {"shuffle": True}),
    (Items(nested, 10), {"shuffle": True, "drop_last": True, "persistent_workers": True}),
    (Items(nested, 3), {"batch_size": None}),
    (Items(lambda i: torch.rand(9000 * (i + 1))), {"collate_fn": padded}),
    (Items(lambda i: torch.ones(20000, dtype=torch.int16 if i % 2 else torch.float32)), {}),
    (Items(nested), {"num_workers": 0, "multiprocessing_context": None, "timeout": 0}),
    (Stream(), {"persistent_workers": True}),
], ids=["shuffled", "persistent", "unbatched", "collate_fn", "mixed types", "no workers", "stream"])
def test_two_epochs_are_those_of_torch(pool, dataset, options):
    def epochs(kind):
        torch.manual_seed(1)
        batches = loader(dataset, kind, **options)
        return [list(batches), list(batches)]

    assert_same(epochs(DataLoader), epochs(data.DataLoader))


def test_nested_tensors_are_stacked_in_the_pool_and_arrive_there(pool):
    def collate_and_count(items):
        batch = data.default_collate(items)
        return batch, bufpool.connect().copies(batch)

    large_bytes = 4 * (3 * 80 * 80 * (4 + 2 + 4 + 4) + 200 * 200 * 2)
    (batch, in_worker), = loader(Items(nested, 4), collate_fn=collate_and_count)
    assert in_worker.shared == large_bytes and in_worker.copied < 1000
    assert pool.copies(batch).shared >= large_bytes
    assert pool.copies(data.default_collate([image(0)] * 4)).shared == 0


def test_a_collate_function_that_the_program_has_registered_stays(pool, monkeypatch):
    monkeypatch.setitem(data._utils.collate.default_collate_fn_map, torch.Tensor,
                        lambda batch, collate_fn_map: len(batch))
    assert list(loader(Items(image, 6))) == [4, 2]


def outcomes(batches):
    iterator, result = iter(batches), []
    for _ in range(len(batches)):
        try:
            result.append(len(next(iterator)))
        except Exception as error:
            result.append(type(error))
            error.__traceback__ = None
    return result


@pytest.mark.parametrize("fifth, error", [
    (lambda: {}["missing"], KeyError),
    (lambda: torch.ones(3, 80, 81), RuntimeError),
    (lambda: image(5).requires_grad_(), RuntimeError),
    (lambda: None, AttributeError),
], ids=["data set", "shape", "gradient", "type"])
def test_an_error_takes_the_place_of_its_batch_as_in_torch(pool, fifth, error):
    dataset = Items(lambda i: fifth() if i == 5 else image(i))
    assert outcomes(loader(dataset)) == outcomes(loader(dataset, data.DataLoader)) == [4, error, 4]


@pytest.mark.parametrize("make, error", [(threading.Lock, TypeError),
                                         (lambda: torch.empty(POOL_BYTES // 2), MemoryError)])
def test_a_batch_that_cannot_be_sent_raises(pool, make, error):
    dataset = Items(lambda i: make() if i == 1 else image(i), 3)
    assert outcomes(loader(dataset, batch_size=None)) == [3, error, 3]


def test_a_killed_worker_raises_and_leaks_nothing(pool):
    dataset = Items(lambda i: os.kill(os.getpid(), signal.SIGKILL) if i == 6 else image(i))
    with pytest.raises(RuntimeError, match="DataLoader worker"):
        list(loader(dataset, num_workers=1))


def test_a_loop_that_is_left_frees_its_batches_beside_another_loader(pool):
    left = iter(loader(Items(lambda i: torch.zeros(MIB // 4), 100)))
    eventually(lambda: left._worker_result_queue.qsize() == 4)
    other = iter(loader(Items(int, 0), persistent_workers=True))
    assert pool.stats()["live_bytes"] >= 16 * MIB
    left = None
    eventually(lambda: live(pool) == 0)
    assert list(other) == []


@pytest.mark.parametrize("batch_mib, n_batches", [(2, 64), (36, 3)])
def test_a_program_may_keep_more_batches_than_the_pool_holds(pool, batch_mib, n_batches):
    dataset = Items(lambda i: torch.full((batch_mib * MIB // 8,), i // 2, dtype=torch.int32),
                    2 * n_batches)
    kept = list(loader(dataset, batch_size=2))
    assert [(int(each.min()), int(each.max())) for each in kept] == [
        (i, i) for i in range(n_batches)]


@pytest.mark.parametrize("n_labels", [1, 1024, 16384])
@pytest.mark.parametrize("library", [torch, np])
def test_kept_labels_do_not_pin_their_batches(pool, n_labels, library):
    dataset = Items(lambda i: (library.zeros(MIB // 4), torch.full((n_labels,), i)), 24)
    kept = [labels for _, labels in loader(dataset)]
    assert torch.cat(kept)[:, -1].tolist() == [*range(24)]
    eventually(lambda: pool.stats()["live_bytes"] <= 24 * 8 * n_labels)


def test_the_pinning_thread_gets_every_batch(pool, monkeypatch):
    """With a stand-in for the accelerator, which few test machines have."""
    def pin(tensor, *device):
        assert threading.current_thread() is not threading.main_thread()
        return -tensor

    monkeypatch.setattr(torch.Tensor, "pin_memory", pin)
    for module in filter(None, (torch.cuda, getattr(torch, "accelerator", None))):
        for name, result in {"is_available": True, "current_device": 0, "set_device": None,
                             "current_device_index": 0, "set_device_index": None,
                             "current_accelerator": torch.device("cuda")}.items():
            monkeypatch.setattr(module, name, lambda *_, result=result, **__: result, raising=False)
    batches = loader(Items(image), pin_memory=True)
    assert [batch[:, 0, 0, 0].tolist() for batch in batches] == [
        [-i for i in range(first, first + 4)] for first in (0, 4, 8)]
    next(iter(batches))  # and the thread ends when a loop is left


CONTAINER = """
    import multiprocessing, os, resource, torch
    from bufpool.torch import DataLoader

    class Table(torch.utils.data.Dataset):
        '''Too large for /dev/shm, or too many for the descriptors; so are its batches.'''
        def __init__(self, rows):
            self.rows = rows
            self.seen = torch.zeros(300).share_memory_()
            self.lock = multiprocessing.get_context("spawn").Lock()
        def __len__(self):
            return 300
        def __getitem__(self, i):
            with self.lock:
                self.seen[i] = 1
            return {"row": self.rows[i].add_(1).expand(70_000)}

    if __name__ == "__main__":
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        numbers = torch.arange(300.0)
        large = numbers[:, None].repeat(1, 70_000)
        many = [number.clone() for number in numbers]
        for method, rows, batch_size in (("fork", large, 300), ("spawn", large, 1),
                                         ("forkserver", many, 300)):
            table = Table(rows)
            kept = list(DataLoader(table, batch_size, num_workers=1, timeout=100,
                                   multiprocessing_context=method))
            assert torch.equal(torch.cat([batch["row"][:, -1] for batch in kept]), numbers + 1)
            assert table.seen.all() and rows[7].max() == 7
            print(method, len(kept))
        room = os.statvfs("/dev/shm")
        print(room.f_blocks * room.f_frsize >> 20)
"""


def test_each_start_method_works_in_64_mib_of_dev_shm_with_256_descriptors(tmp_path):
    private = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c",
               'mount -t tmpfs -o size=64m tmpfs /dev/shm && exec "$@"', "sh"]
    if refusal := subprocess.run([*private, "true"], capture_output=True, text=True).stderr:
        pytest.skip(f"no private mount namespace: {refusal}")
    (tmp_path / "program.py").write_text(textwrap.dedent(CONTAINER))
    done = subprocess.run([*private, sys.executable, tmp_path / "program.py"], text=True,
                          capture_output=True)
    assert (done.returncode, done.stdout) == (0, "fork 1\nspawn 300\nforkserver 1\n64\n"), \
        done.stderr


def mark(row):
    return row[0].add_(1)


def test_a_spawned_worker_shares_a_small_data_set_as_in_torch(pool):
    rows = torch.zeros(4, 2)
    batches = loader(data.TensorDataset(rows), batch_size=None, collate_fn=mark, num_workers=1,
                     multiprocessing_context="spawn", timeout=3 * PATIENCE)
    assert len(list(batches)) == 4 and rows.all()
