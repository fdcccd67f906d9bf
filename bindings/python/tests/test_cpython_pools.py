"""CPython's own tests of ProcessPoolExecutor, Pool and SimpleQueue, run on ours.

They spend minutes asleep. So unless $BUFPOOL_TEST_UPSTREAM is "all", the slowest are left out, and
only a few run under spawn and forkserver.
"""
import concurrent.futures
import multiprocessing
import multiprocessing.pool
import re
import threading
import types
import unittest

import pytest

import bufpool
import bufpool._context
from support import START_METHODS, WHOLE_UPSTREAM, eventually

REASON = "this Python comes without its test suite"
futures_tests = pytest.importorskip("test.test_concurrent_futures", reason=REASON)
mp_tests = pytest.importorskip("test._test_multiprocessing", reason=REASON)
script_helper = pytest.importorskip("test.support.script_helper")
assert_python_ok = script_helper.assert_python_ok

DIFFERENCES = {
    "test_killed_child": "the task is run again, and the executor goes on",
    "test_closed": "it reads SimpleQueue's private _reader",
    "test_release_unused_processes": "its mock of a process has no pid",
}
SLOW = re.compile("Wait|AsCompleted|timeout|killed_child|hang_issue|no_failfast|max_tasks")
UNDER_EACH_METHOD = ("test_initializer", "test_max_tasks_per_child", "test_idle_process_reuse_one",
                     "test_crash_during_func_exec_on_worker", "test_context", "test_empty")


class Executor(bufpool.ProcessPoolExecutor):
    """With the private attributes by which the tests wait for the executor's end."""

    _executor_manager_thread = property(lambda self: self._engine.thread)
    _call_queue = property(lambda self: types.SimpleNamespace(join_thread=self._engine.join))


Executor.__name__ = "ProcessPoolExecutor"  # the tests write it into programs


class Pool(bufpool._context.Pool):
    def _repopulate_pool(self):
        """A test calls this so as not to wait for the replacements of workers."""
        eventually(lambda: all(process.is_alive() for process in self._pool))


def cases(classes):
    """Each class comes with the start method to run it under."""
    for case, method in classes:
        for name in unittest.defaultTestLoader.getTestCaseNames(case):
            label = f"{case.__name__}.{name}-{method}"
            if WHOLE_UPSTREAM or name in UNDER_EACH_METHOD or (method == "fork"
                                                               and not SLOW.search(label)):
                marks = [pytest.mark.xfail(reason=DIFFERENCES[name], strict=True)
                         ] if name in DIFFERENCES else []
                yield pytest.param(case, name, method, id=label, marks=marks)


def run(case, name):
    result = unittest.TestResult()
    unittest.TestSuite([case(name)]).run(result)
    for _, text in result.errors + result.failures:
        pytest.fail(text, pytrace=False)
    for _, reason in result.skipped:
        pytest.skip(f"CPython skips it: {reason}")
    assert result.testsRun == 1


def run_program_on_ours(*arguments):
    program, n_changes = re.subn(
        "from concurrent.futures import ProcessPoolExecutor|from multiprocessing import Pool",
        "import bufpool; from bufpool import ProcessPoolExecutor; "
        "Pool = lambda **options: bufpool.get_context().Pool(**options)", arguments[-1])
    assert n_changes
    return assert_python_ok(*arguments[:-1], program)


@pytest.mark.parametrize("case, name, method", cases(
    (case, case.ctx) for case in vars(futures_tests).values()
    if isinstance(case, type) and issubclass(case, unittest.TestCase) and hasattr(case, "ctx")))
def test_executor(monkeypatch, case, name, method):
    monkeypatch.setattr(case, "executor_type", Executor)
    monkeypatch.setattr(concurrent.futures, "ProcessPoolExecutor", Executor)
    monkeypatch.setattr(futures_tests, "assert_python_ok", run_program_on_ours)
    run(case, name)


class PoolCase(mp_tests._TestPool, mp_tests._TestPoolWorkerErrors, mp_tests._TestPoolWorkerLifetime,
               unittest.TestCase):
    __test__ = False
    TYPE = "processes"
    Pool = None


@pytest.mark.parametrize("case, name, method", cases(
    (case, method) for method in START_METHODS
    for case in (PoolCase, mp_tests.TestSimpleQueue, mp_tests.TestPoolNotLeakOnFailure)))
def test_multiprocessing(monkeypatch, case, name, method):
    context = bufpool.get_context(method)
    monkeypatch.setattr(bufpool._context, "Pool", Pool)
    monkeypatch.setattr(PoolCase, "Pool", context.Pool)
    for each in "Pool", "SimpleQueue", "Process", "Event":
        monkeypatch.setattr(multiprocessing, each, getattr(context, each))
    monkeypatch.setattr(multiprocessing.pool, "Pool", Pool)
    monkeypatch.setattr(script_helper, "assert_python_ok", run_program_on_ours)
    if name == "test_unpickleable_result" and bufpool._parcel.cloudpickle:  # which takes a lambda
        monkeypatch.setattr(mp_tests, "unpickleable_result", lambda: threading.Lock())
    run(case, name)
