"""The build backend (PEP 517). It only runs the usual tools in turn:

    Autotools    builds the library, and the programs of bufpool/bin/
    setuptools   compiles the extension and packs the wheel, in a folder that gathers its inputs
    auditwheel   adds the libraries that a host may lack, under private names in bufpool.libs/, and
                 gives the wheel its manylinux tag

The setting "build-dir" names a configured build to use, in place of a temporary one.
"""
import contextlib
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Iterator

BINDING = Path(__file__).resolve().parents[1]
ROOT = BINDING.parents[1]
LIBRARY = "client/.libs/libbufpool-client.so.0"
PROGRAMS = ("daemon/bufpoold", "tools/bufpool", "bindings/python/bufpool-supervisor")

# Debian's packages of the libraries that auditwheel adds. Their licences go along.
BUNDLED = ("libcap2", "libgcrypt20", "libgpg-error0", "libinih1", "libjansson4", "liblz4-1",
           "liblzma5", "libncursesw6", "libprotobuf-c1", "libsystemd0", "libtinfo6", "liburing2",
           "libzstd1")

Settings = dict[str, str] | None


def _version() -> str:
    match = re.search(r"AC_INIT\(\[bufpool\], \[(.*?)\]", (ROOT / "configure.ac").read_text())
    assert match
    return match[1]


def _run(*command: str | Path, cwd: Path | None = None, **environment: str) -> None:
    try:
        subprocess.run(command, cwd=cwd, env=os.environ | environment, check=True,
                       stdout=sys.stderr)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"bufpool: {error}\nBuilding from source needs Python's headers and what "
                 "scripts/packages/build lists.")


def _configure(build: Path) -> Path:
    if not (ROOT / "configure").exists():
        (ROOT / "m4").mkdir(exist_ok=True)
        _run("autoreconf", "-fi", ROOT)
    build.mkdir()
    _run(ROOT / "configure", "--quiet", "--disable-static", "--disable-dependency-tracking",
         cwd=build)
    return build


@contextlib.contextmanager
def _gathered_sources() -> Iterator[Path]:
    """setuptools wants all of its inputs below one folder, and writes into that."""
    with tempfile.TemporaryDirectory(prefix="bufpool-wheel.") as folder:
        stage = Path(folder)
        for source in (BINDING / "src", BINDING / "ext", ROOT / "client/include"):
            shutil.copytree(source, stage / source.name, copy_function=shutil.copyfile)
        for source in (BINDING / "pyproject.toml", BINDING / "setup.py", ROOT / "docs/python.md"):
            shutil.copyfile(source, stage / source.name)
        for name in ("lib", "src/bufpool/bin"):
            (stage / name).mkdir()
        (stage / "VERSION").write_text(_version())

        notices = {name: Path("/usr/share/doc", name, "copyright") for name in BUNDLED}
        notices |= {"LICENSE": ROOT / "LICENSE",
                    "LGPL-2.1": Path("/usr/share/common-licenses/LGPL-2.1")}
        (stage / "notices").mkdir()
        for name, notice in notices.items():
            if notice.exists():
                shutil.copyfile(notice, stage / "notices" / name)
        yield stage


def _setuptools(hook: str, stage: Path, output: Path) -> None:
    """In a process of its own, since it works in the current folder."""
    _run(sys.executable, "-c", f"import sys, setuptools.build_meta as m; m.{hook}(sys.argv[1])",
         output.resolve(), cwd=stage)


def build_wheel(wheel_directory: str, config_settings: Settings = None,
                metadata_directory: str | None = None) -> str:
    with _gathered_sources() as stage:
        given = (config_settings or {}).get("build-dir")
        build = Path(given).resolve() if given else _configure(stage / "autotools")
        _run("make", "-s", "-C", build, f"-j{len(os.sched_getaffinity(0))}",
             "LIBTOOLFLAGS=--silent", "python-parts")
        for folder, files in (("lib", (LIBRARY,)), ("src/bufpool/bin", PROGRAMS)):
            _run("strip", "--strip-debug",
                 *(shutil.copy(build / file, stage / folder) for file in files))

        _setuptools("build_wheel", stage, stage / "plain")
        _run(sys.executable, "-m", "auditwheel", "repair", "--wheel-dir", stage / "repaired",
             *(stage / "plain").glob("*.whl"), AUDITWHEEL_LD_LIBRARY_PATH=str(stage / "lib"))
        [wheel] = (stage / "repaired").iterdir()
        shutil.copyfile(wheel, Path(wheel_directory, wheel.name))
    return wheel.name


def prepare_metadata_for_build_wheel(metadata_directory: str,
                                     config_settings: Settings = None) -> str:
    """Without this, pip would build the wheel just to learn its name."""
    with _gathered_sources() as stage:
        _setuptools("prepare_metadata_for_build_wheel", stage, Path(metadata_directory))
    return f"bufpool-{_version()}.dist-info"


def build_sdist(sdist_directory: str, config_settings: Settings = None) -> str:
    """The project's release tarball, with the PKG-INFO that makes it a source distribution."""
    base = f"bufpool-{_version()}"
    with tempfile.TemporaryDirectory(prefix="bufpool-sdist.") as folder:
        build = _configure(Path(folder, "build"))
        _run("make", "-s", "-C", build, "distdir")
        info = Path(folder, prepare_metadata_for_build_wheel(folder))
        with tarfile.open(Path(sdist_directory, f"{base}.tar.gz"), "w:gz") as tarball:
            tarball.add(build / base, base)
            tarball.add(info / "METADATA", f"{base}/PKG-INFO")
    return f"{base}.tar.gz"


if __name__ == "__main__":
    # For ./dev wheel. The arguments are a configured build and the folder for the wheel.
    print(Path(sys.argv[2], build_wheel(sys.argv[2], {"build-dir": sys.argv[1]})))
