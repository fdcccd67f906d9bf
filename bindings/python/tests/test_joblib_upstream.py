"""joblib's own test_parallel, from its package, with our backend under the name "loky".

Unless $BUFPOOL_TEST_UPSTREAM is "all", only a part runs, since most tests start new workers.
"""
import os
import re
import signal
import subprocess
import sys

import pytest

from support import WHOLE_UPSTREAM

pytest.importorskip("joblib.test.test_parallel")

# As sitecustomize, this reaches the workers too, and the programs that the tests start.
SUBSTITUTION = """
import joblib.parallel, bufpool.joblib
joblib.parallel.BACKENDS["loky"] = joblib.parallel.BACKENDS.pop("bufpool")
"""
PLUGIN = """
import bufpool.joblib
def pytest_collection_modifyitems(items):
    items[0].module.LokyBackend = bufpool.joblib.BufpoolBackend
"""
DIFFERENCES = {
    "test_auto_memmap_on_arrays_from_generator": "a shared array is an ndarray, and no memmap",
    "test_memmapping_leaks": "the same, and it has no file in temp_folder",
    "test_nested_parallelism_limit": "it expects the class's name to be LokyBackend",
}
PART = ("loky and (pretty_print or as_context_manager or error_capture or lambda or batch or "
        "bound_method or unordered_generator) or byteorder or parallel_pickling or big_offset or "
        "globals_update")


@pytest.mark.slow
def test_joblib(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SUBSTITUTION)
    (tmp_path / "plugin.py").write_text(PLUGIN)
    if WHOLE_UPSTREAM:
        signal.alarm(0)
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    output = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-rfEs", "--tb=short", "-p", "plugin",
         "-p", "no:cacheprovider", "--disable-warnings", "--pyargs", "joblib.test.test_parallel",
         *(() if WHOLE_UPSTREAM else ("-k", PART))],
        cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, text=True, stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT).stdout
    print(output)
    failed = set(re.findall(r"^(?:FAILED|ERROR) \S*::(\w+)", output, re.M))
    assert failed == (set(DIFFERENCES) if WHOLE_UPSTREAM else set()), output
    assert int(re.findall(r"(\d+) passed", output)[-1]) >= 15
