"""The private pool starts unasked, serves a program and its children, and leaves nothing."""
import os
import signal
import socket
import struct
import tempfile
from pathlib import Path

import pytest

from support import (MIB, PATIENCE, ROOT, START_METHODS, eventually, finish, is_running, script)


@pytest.fixture
def temporary(monkeypatch):
    """The programs' $TMPDIR, in which no pool's folder may stay."""
    with tempfile.TemporaryDirectory(prefix="bp.") as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)
        eventually(lambda: not list(Path(folder).glob("bufpool-*")))


def daemon_pid(path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
        link.connect(path)
        return struct.unpack("3i", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]


@pytest.mark.parametrize("method", START_METHODS)
def test_it_ends_with_its_last_user_and_not_its_first(temporary, tmp_path, method):
    """The parent is killed before a spawned child has even begun."""
    program = script(tmp_path, """
        import bufpool, multiprocessing, os, signal, sys
        def child(first, second):
            print(os.getpid(), bufpool.connect().path, first.get(), second.get(), flush=True)
            signal.pause()
        if __name__ == "__main__":
            queues = bufpool.Queue(), bufpool.Queue()
            for word, q in zip(("one", "two"), queues):
                q.put(word)
            multiprocessing.get_context(sys.argv[1]).Process(target=child, args=queues).start()
            os.kill(os.getpid(), signal.SIGKILL)
        """, method)
    child, path, *words = program.stdout.readline().split()
    try:
        daemon = daemon_pid(path)
        assert words == ["one", "two"] and Path(path).parents[1] == temporary
        assert os.stat(path).st_mode & 0o777 == 0o600
        assert len(list(temporary.glob("bufpool-*"))) == 1
    finally:
        os.kill(int(child), signal.SIGKILL)
    eventually(lambda: not is_running(daemon))
    program.communicate(timeout=PATIENCE)


def test_a_child_that_is_given_nothing_finds_it(temporary, tmp_path):
    assert finish(script(tmp_path, """
        import bufpool, multiprocessing, os
        def child():
            print(bufpool.connect().get("name"))
        if __name__ == "__main__":
            bufpool.connect().put("name", "found")
            try:
                os.wait()
            except ChildProcessError:
                multiprocessing.get_context("spawn").Process(target=child).start()
        """)) == "found\n"


def test_it_outlives_a_signal_to_the_programs_group(temporary, tmp_path):
    assert finish(script(tmp_path, """
        import bufpool, os, signal
        os.setsid()
        q = bufpool.Queue()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        os.killpg(0, signal.SIGTERM)
        q.put(bytes(40 << 20))
        print(len(q.get()) >> 20)
        """)) == "40\n"


SIZE = "import bufpool; print(bufpool.connect().stats()['size_bytes'])"


def test_it_is_sized_for_the_machine(temporary, tmp_path):
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert min(memory // 8, 1024 * MIB) < int(finish(script(tmp_path, SIZE))) <= memory // 2
    assert int(finish(script(tmp_path, SIZE, BUFPOOL_PRIVATE_SIZE="48 MiB"))) == 48 * MIB
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30));"
    assert int(finish(script(tmp_path, limit + SIZE))) < 256 * MIB


def test_a_failed_start_says_why(temporary, tmp_path):
    errors = script(tmp_path, SIZE, BUFPOOL_PRIVATE_SIZE="lots").communicate(timeout=PATIENCE)[1]
    assert "OSError: cannot start a private pool" in errors and "'lots'" in errors


def test_a_long_temporary_folder_is_passed_over(tmp_path):
    folder = tmp_path / ("x" * 100)
    folder.mkdir()
    assert int(finish(script(tmp_path, SIZE, TMPDIR=str(folder)))) > 0


def test_a_named_pool_that_is_missing_is_not_replaced(temporary, tmp_path):
    program = script(tmp_path, "import bufpool; bufpool.Queue()", BUFPOOL_SOCKET=f"{tmp_path}/no")
    assert "FileNotFoundError" in program.communicate(timeout=PATIENCE)[1]


@pytest.mark.parametrize("example, expected", [("workers.py", "all 100 jobs are done"),
                                               ("frames.py", "recorder saw 100 of 100")])
def test_example(temporary, tmp_path, example, expected):
    assert expected in finish(script(tmp_path, (ROOT / "examples/python" / example).read_text()))


def test_the_manuals_programs_run(temporary, tmp_path):
    blocks = (ROOT / "docs/python.md").read_text().split("```python\n")[1:]
    assert len(blocks) >= 3
    for block in blocks:
        finish(script(tmp_path, block.partition("```")[0]))
