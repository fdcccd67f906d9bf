"""Tasks for process pools, apart from the tests so that a worker need not import pytest."""
import os
import signal

from support import eventually

_kept = []


def identity(value):
    return value


def add_one(array):
    array += 1
    return array


def keep_and_return(array):
    """Without an array, it changes the one that it has returned before."""
    if array is None:
        return add_one(_kept.pop())
    _kept.append(array)
    return array


def tries(folder):
    return (folder / "tries").stat().st_size


def _count_try(folder):
    with open(folder / "tries", "ab", buffering=0) as file:
        file.write(b".")
        return file.tell()


def die(folder):
    _count_try(folder)
    os.kill(os.getpid(), signal.SIGKILL)


def spoil_and_die_at_first(folder, *arrays):
    for array in arrays:
        add_one(array)
    if _count_try(folder) == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return arrays


def die_at_first(arguments):
    return spoil_and_die_at_first(*arguments)[0]


def describe(array):
    """The handle of the buffer that it lies in, whether it is writable, and its sum."""
    return getattr(array.base, "handle", None), array.flags.writeable, array.sum()


def wait_for(path):
    eventually(path.exists)


def log_and_die_at_times(folder, i):
    with open(folder / "log", "a") as log:
        log.write(f"{i}\n")
    if i % 100 == 0 and not (folder / str(i)).exists():
        (folder / str(i)).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return i
