"""The extension. The backend runs this in a folder where it has gathered all that it names."""
import sysconfig
from pathlib import Path

from setuptools import Extension, setup  # type: ignore

# Free-threaded CPython has no stable ABI, and so needs a wheel for each of its versions.
stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")

setup(ext_modules=[Extension("bufpool._native", sorted(map(str, Path("ext").glob("*.c"))),
                             include_dirs=["include"], extra_objects=["lib/libbufpool-client.so.0"],
                             extra_compile_args=["-std=gnu11", "-fvisibility=hidden", "-Wextra",
                                                 "-Wconversion"],
                             py_limited_api=stable_abi)],
      options={"bdist_wheel": {"py_limited_api": "cp311"}} if stable_abi else {})
