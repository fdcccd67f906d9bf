"""CPython's own tests of multiprocessing.Queue, from where Debian installs them, run on ours."""
import multiprocessing
import multiprocessing.queues
import unittest

import pytest

import bufpool
from support import START_METHODS

cpython = pytest.importorskip("test._test_multiprocessing",
                              reason="this Python comes without its test suite")

DIFFERENCES = {
    "test_queue_feeder_donot_stop_onexc":
        "put() raises if it cannot pickle, where multiprocessing prints and drops the object",
}
NAMES = [name for name in vars(cpython._TestQueue) if name.startswith("test_")]
WITH_CHILDREN = ("test_put", "test_get", "test_fork", "test_task_done")


class Case(cpython._TestQueue, unittest.TestCase, cpython.ProcessesMixin):
    __test__ = False
    Queue = bufpool.Queue
    JoinableQueue = bufpool.JoinableQueue


def cases():
    for name in NAMES:
        marks = [pytest.mark.xfail(reason=DIFFERENCES[name], raises=AttributeError, strict=True)
                 ] if name in DIFFERENCES else []
        for method in START_METHODS if name in WITH_CHILDREN else ("fork",):
            yield pytest.param(name, method, marks=marks)


@pytest.mark.parametrize("name, method", cases())
def test_cpython(pool, monkeypatch, name, method):
    context = multiprocessing.get_context(method)
    monkeypatch.setattr(Case, "Process", context.Process)
    monkeypatch.setattr(Case, "Event", staticmethod(context.Event))
    monkeypatch.setattr(multiprocessing, "Queue", bufpool.Queue)
    monkeypatch.setattr(multiprocessing, "JoinableQueue", bufpool.JoinableQueue)
    monkeypatch.setattr(multiprocessing.queues, "Queue", bufpool.Queue)
    getattr(Case(name), name)()


def test_the_suite_was_found():
    assert len(NAMES) >= 10 and set(WITH_CHILDREN) | set(DIFFERENCES) <= set(NAMES)
