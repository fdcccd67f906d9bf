"""The build backend (PEP 517): makes the library and the daemon, and packs them in a wheel.

It needs no other Python package, so pip can build from source without an index. The wheel holds:

    bufpool/*.py, _native.abi3.so   the package and its extension
    bufpool/bin/bufpoold            the daemon, for private pools; and its supervisor
    bufpool/lib/                    libbufpool-client, and the libraries that a host may lack

The setting "build-dir" names a configured build to use, in place of a temporary one.
"""
import base64
import hashlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import zipfile
from pathlib import Path

BINDING = Path(__file__).resolve().parents[1]
ROOT = BINDING.parents[1]
LIBRARY = "client/.libs/libbufpool-client.so.0"
DAEMON = "daemon/bufpoold"
SUPERVISOR = "bindings/python/bufpool-supervisor"

# With Debian's package for each, whose copyright file goes along. libc and libsystemd, which
# every host has, are left out.
BUNDLED = {"liburing": "liburing2", "libprotobuf-c": "libprotobuf-c1", "libinih": "libinih1"}

Settings = dict[str, str] | None


def _version() -> str:
    match = re.search(r"AC_INIT\(\[bufpool\], \[(.*?)\]", (ROOT / "configure.ac").read_text())
    assert match
    return match[1]


def _metadata() -> bytes:
    return f"""\
Metadata-Version: 2.1
Name: bufpool
Version: {_version()}
Summary: Queues that pass arrays between processes without copies, and survive their workers
License: MIT
Classifier: Operating System :: POSIX :: Linux
Classifier: Typing :: Typed
Requires-Python: >=3.11
Provides-Extra: numpy
Requires-Dist: numpy>=1.20; extra == "numpy"
Provides-Extra: torch
Requires-Dist: numpy>=1.20; extra == "torch"
Requires-Dist: torch>=1.13; extra == "torch"
Description-Content-Type: text/markdown

""".encode() + (ROOT / "docs/python.md").read_bytes()


def _run(*command: str | Path, cwd: Path | None = None) -> None:
    try:
        subprocess.run(command, cwd=cwd, check=True, stdout=sys.stderr)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"bufpool: {error}\nBuilding from source needs Python's headers and what "
                 "scripts/packages/build lists.")


def _configure(build: Path) -> None:
    if not (ROOT / "configure").exists():
        (ROOT / "m4").mkdir(exist_ok=True)
        _run("autoreconf", "-fi", ROOT)
    _run(ROOT / "configure", "--quiet", "--disable-static", "--disable-dependency-tracking",
         cwd=build)


def _compile_extension(build: Path, output: Path) -> None:
    # DT_RPATH, unlike DT_RUNPATH, comes before $LD_LIBRARY_PATH, which may offer an older library,
    # and it also serves the library's own dependencies.
    _run(*shlex.split(os.environ.get("CC", "cc")), "-std=gnu11", "-D_GNU_SOURCE", "-shared",
         "-fPIC", "-pthread", "-fvisibility=hidden", "-Wall", "-Wextra", "-Wconversion",
         *shlex.split(os.environ.get("CFLAGS", "-O2")),
         "-I", ROOT / "client/include", "-isystem", sysconfig.get_path("include"),
         "-o", output, *sorted(BINDING.glob("ext/*.c")), build / LIBRARY,
         "-Wl,--disable-new-dtags,-rpath,$ORIGIN/lib")


def _dependencies(build: Path) -> dict[str, Path]:
    """The files of BUNDLED, by the names under which the loader asks for them."""
    listing = subprocess.run(["ldd", build / LIBRARY, build / DAEMON], check=True, text=True,
                             capture_output=True).stdout
    return {name: Path(path) for name, path in re.findall(r"(\S+) => (/.*) \(0x", listing)
            if name.partition(".so")[0] in BUNDLED}


def _package_files(build: Path, scratch: Path) -> dict[str, Path]:
    _run("make", "-s", "-C", build, f"-j{len(os.sched_getaffinity(0))}", "LIBTOOLFLAGS=--silent",
         "python-parts")
    _compile_extension(build, scratch / "_native.abi3.so")
    library, daemon = (Path(shutil.copy(build / name, scratch)) for name in (LIBRARY, DAEMON))
    _run("strip", "--strip-debug", library, daemon)

    files = {path.name: path for path in (BINDING / "src/bufpool").iterdir() if path.is_file()}
    files |= {"_native.abi3.so": scratch / "_native.abi3.so", "bin/bufpoold": daemon,
              "bin/bufpool-supervisor": build / SUPERVISOR,
              f"lib/{library.name}": library}
    return files | {f"lib/{name}": path for name, path in _dependencies(build).items()}


def _write_wheel(path: Path, contents: dict[str, bytes], record_name: str) -> None:
    record = ""
    for name, data in contents.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
        record += f"{name},sha256={digest},{len(data)}\n"
    contents[record_name] = f"{record}{record_name},,\n".encode()

    with zipfile.ZipFile(path, "w") as wheel:
        for name, data in contents.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if data.startswith(b"\x7fELF") else 0o100644) << 16
            wheel.writestr(entry, data, zipfile.ZIP_DEFLATED)


def build_wheel(wheel_directory: str, config_settings: Settings = None,
                metadata_directory: str | None = None) -> str:
    with tempfile.TemporaryDirectory(prefix="bufpool-wheel.") as folder:
        scratch = Path(folder)
        if config_settings and "build-dir" in config_settings:
            build = Path(config_settings["build-dir"]).resolve()
        else:
            build = scratch / "build"
            build.mkdir()
            _configure(build)
        contents = {f"bufpool/{name}": path.read_bytes()
                    for name, path in sorted(_package_files(build, scratch).items())}

    info = f"bufpool-{_version()}.dist-info"
    tag = "cp311-abi3-" + re.sub(r"[-.]", "_", sysconfig.get_platform())
    contents[f"{info}/licenses/LICENSE"] = (ROOT / "LICENSE").read_bytes()
    for library, package in BUNDLED.items():
        notice = Path("/usr/share/doc", package, "copyright")
        if notice.exists():
            contents[f"{info}/licenses/{library}"] = notice.read_bytes()
    contents[f"{info}/METADATA"] = _metadata()
    contents[f"{info}/WHEEL"] = ("Wheel-Version: 1.0\nGenerator: bufpool_build\n"
                                 f"Root-Is-Purelib: false\nTag: {tag}\n").encode()

    name = f"bufpool-{_version()}-{tag}.whl"
    _write_wheel(Path(wheel_directory, name), contents, f"{info}/RECORD")
    return name


def prepare_metadata_for_build_wheel(metadata_directory: str,
                                     config_settings: Settings = None) -> str:
    """Without this, pip would build the wheel just to learn its name."""
    info = Path(metadata_directory, f"bufpool-{_version()}.dist-info")
    info.mkdir()
    (info / "METADATA").write_bytes(_metadata())
    return info.name


def build_sdist(sdist_directory: str, config_settings: Settings = None) -> str:
    """The project's release tarball, with the PKG-INFO that makes it a source distribution."""
    base = f"bufpool-{_version()}"
    with tempfile.TemporaryDirectory(prefix="bufpool-sdist.") as folder:
        _configure(Path(folder))
        _run("make", "-s", "-C", folder, "distdir")
        with tarfile.open(Path(sdist_directory, f"{base}.tar.gz"), "w:gz") as tarball:
            tarball.add(Path(folder, base), base)
            entry = tarfile.TarInfo(f"{base}/PKG-INFO")
            entry.size = len(_metadata())
            tarball.addfile(entry, io.BytesIO(_metadata()))
    return f"{base}.tar.gz"


if __name__ == "__main__":
    # For ./dev wheel. The arguments are a configured build and the folder for the wheel.
    print(Path(sys.argv[2], build_wheel(sys.argv[2], {"build-dir": sys.argv[1]})))
