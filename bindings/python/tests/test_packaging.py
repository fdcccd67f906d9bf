"""Installing is all the set-up: from the wheel or a git URL, with no index, NumPy or checkout."""
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import bufpool
from support import BUILD, ROOT

BUILD_SECONDS = 800  # a whole build counts as hung later than other tests do
PROGRAM = """
import bufpool, importlib.util, sys
q = bufpool.Queue()
q.put({"without": "numpy"})
assert q.get() == {"without": "numpy"} and importlib.util.find_spec("numpy") is None
print(*{line.split()[-1] for line in open("/proc/self/maps") if "/lib" in line}, sep="\\n")
"""


def run(*command, cwd=None, **environment):
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert done.returncode == 0, done.stdout
    return done.stdout


def check_install(folder, requirement):
    """The folder's name has a space, as users' have."""
    environment = folder / "my env"
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    python = environment / "bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-index", "--no-cache-dir",
        requirement, cwd=folder, CFLAGS="-O0")

    # Another copy of the library on the loader's path must not be preferred.
    loaded = run(python, "-c", PROGRAM, cwd=folder, LD_LIBRARY_PATH=f"{BUILD}/client/.libs")
    for library in ("libbufpool-client", "liburing", "libprotobuf-c"):
        assert f"/site-packages/bufpool/lib/{library}.so" in loaded


def test_install_from_the_wheel(tmp_path):
    [wheel] = BUILD.glob(f"wheel/bufpool-{bufpool.__version__}-cp311-abi3-linux_*.whl")
    check_install(tmp_path, wheel)


@pytest.mark.slow
def test_install_from_a_git_url(tmp_path):
    signal.alarm(BUILD_SECONDS)
    check_install(tmp_path, f"git+file://{ROOT}#subdirectory=bindings/python")


@pytest.mark.slow
def test_the_root_of_the_tree_names_the_same_package(tmp_path):
    assert f"Would install bufpool-{bufpool.__version__}" in run(
        sys.executable, "-m", "pip", "install", "--no-index", "--dry-run", "--ignore-installed",
        ROOT, cwd=tmp_path)


def test_the_extension_keeps_to_the_stable_abi_and_the_public_api():
    stable = pytest.importorskip("test.test_stable_abi_ctypes",
                                 reason="this Python comes without its test suite").SYMBOL_NAMES
    wanted = set(re.findall(r" U (\w+)", run("nm", "-D", bufpool._native.__file__)))
    headers = "".join(path.read_text() for path in (ROOT / "client/include").rglob("*.h"))

    # CPython's list leaves out these two, whose names differ in its debugging builds.
    unlisted = {name for name in wanted if re.match("_?Py", name)} - set(stable)
    assert unlisted <= {"PyModule_Create2", "PyModule_FromDefAndSpec2"}
    calls = [name for name in wanted if name.startswith("bp_")]
    assert calls and all(f"{name}(" in headers for name in calls)


def test_the_stub_declares_what_the_extension_has():
    package = Path(bufpool.__file__).parent
    native = bufpool._native
    owners = (native, native.Buffer, native.Connection, native.Endpoint)
    declared = re.findall(r"^ *(?:def |class |(?=[A-Z_]+:))([A-Za-z]\w*)",
                          (package / "_native.pyi").read_text(), re.MULTILINE)
    assert set(declared) == {name for owner in owners for name in vars(owner) if name[0] != "_"}
    assert (package / "py.typed").exists()
