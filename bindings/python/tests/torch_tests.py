"""Tensors. `./dev test-python --torch` runs these, since torch is a large install."""
import numpy as np
import pytest
import torch

import bufpool
from support import MIB, PATIENCE, START_METHODS, join, live, scribble, start


def through(item):
    q = bufpool.Queue(1)
    q.put(item)
    return q.get()


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.float16,
                                   torch.bfloat16, torch.float32, torch.complex64,
                                   torch.complex128])
def test_any_type_and_view_arrives_as_it_was(pool, dtype):
    whole = torch.arange(24).reshape(2, 3, 4).to(dtype)
    for sent in (whole, whole.permute(2, 0, 1), whole[:, 1, ::2], whole[0, 0, 1], whole[:0],
                 whole[:1].expand(5, 3, 4), whole.conj()):
        got = through({"nested": [sent]})["nested"][0]
        assert (got.dtype, got.shape) == (dtype, sent.shape) and torch.equal(got, sent)


def test_a_tensor_is_copied_once_and_its_view_keeps_it_alive(pool):
    sent = torch.zeros(MIB)
    got = through(sent)[10:]
    assert live(pool) == 1 and not sent.is_shared()
    scribble(pool)
    assert not got.any()
    del got
    assert live(pool) == 0


def test_tensors_in_the_pool_are_not_copied(pool):
    for made in (pool.zeros((4, 8), torch.bfloat16), torch.from_numpy(pool.zeros((4, 8))),
                 through(torch.zeros(4, 8))):
        assert through([made.T[1:]])[0].data_ptr() == made.T[1:].data_ptr()


def add_one(there, back):
    back.put(there.get().add_(1))


@pytest.mark.parametrize("method", START_METHODS)
def test_a_tensor_outlives_the_child_that_sent_it(pool, method):
    there, back = bufpool.Queue(), bufpool.Queue()
    there.put(torch.zeros(1000))
    join(start(add_one, there, back, method=method))
    assert back.get(timeout=PATIENCE).sum() == 1000


def test_a_model_keeps_its_parameters_and_gradients_flags(pool):
    model = torch.nn.Linear(64, 64)
    got = through(model)
    assert type(got.weight) is torch.nn.Parameter and got.weight.requires_grad
    assert torch.equal(got(torch.ones(64)), model(torch.ones(64))) and live(pool) == 1
    assert through(torch.ones(2, requires_grad=True)).requires_grad


def test_unusual_tensors_are_left_to_torch(pool):
    shared = torch.zeros(2).share_memory_()
    assert torch.equal(through(torch.eye(3).to_sparse()).to_dense(), torch.eye(3))
    through(shared).add_(1)
    assert shared.sum() == 2


def test_a_subscriber_cannot_change_what_the_others_see(pool):
    publisher = pool.publisher("t", temporary=True)
    first, second = pool.subscriber("t"), pool.subscriber("t", writable=True)
    made = pool.zeros(1000, np.float32)
    publisher.send(torch.from_numpy(made))
    first.recv().add_(1)
    view = second.recv()
    assert not view.any() and view.data_ptr() == made.ctypes.data
