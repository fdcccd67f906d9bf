"""Describes the hardware and software that a run was made on."""
import os
import platform
from pathlib import Path

from .lab import PYTHON, PYTHON_PEERS, ROOT
from .model import Failure
from .processes import Command, output_of

PACKAGES = {"Boost": "libboost-dev", "iceoryx": "iceoryx", "Netty": "libnetty-java",
            "tcmalloc": "libtcmalloc-minimal4", "jemalloc": "libjemalloc2",
            "mimalloc": "libmimalloc2.0", "glibc": "libc6", "fio": "fio"}
PYTHON_PACKAGES = ("numpy", "torch", "ray", "iceoryx2", "faster-fifo", "joblib")


def answer(command: Command) -> str:
    try:
        return output_of(["env", "LC_ALL=C", *command]).strip()
    except Failure:
        return "unknown"


def version(package: str) -> str:
    upstream = answer(["dpkg-query", "-W", "-f", "${source:Upstream-Version}", package])
    return upstream.split("+")[0]


def dpdk_version() -> str:
    """DPDK is unpacked rather than installed; scripts/packages.sh notes which."""
    return answer(["cat", ROOT / "build-cache/dpdk-version"])


def native_peers() -> str:
    return ", ".join([*(f"{name} {version(package)}" for name, package in PACKAGES.items()),
                      f"DPDK {dpdk_version()}"])


def messaging_peers() -> str:
    return f"libnats {version('libnats-dev')}, GStreamer {version('gstreamer1.0-plugins-bad')}"


def python_peers() -> str:
    def ask(module: str, expression: str) -> str:
        return answer([f"PYTHONPATH={PYTHON_PEERS}", PYTHON, "-c",
                       f"import {module} as m; print(m.{expression})"])

    return ", ".join([f"CPython {ask('platform', 'python_version()')}", *(
        f"{name} {ask('importlib.metadata', f'version({name!r})')}" for name in PYTHON_PACKAGES)])


def describe(directory: Path, peers: str) -> str:
    cpu = {key: value.strip() for key, _, value in
           (line.partition(":") for line in answer(["lscpu"]).splitlines())}
    virtual = f", under {cpu['Hypervisor vendor']}" if "Hypervisor vendor" in cpu else ""
    model = f" (family {cpu['CPU family']}, model {cpu['Model']})" if "CPU family" in cpu else ""
    gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    file_system = answer(["findmnt", "-n", "-o", "FSTYPE", "-T", directory]).split()[-1]
    kernel = ".".join(platform.release().split(".")[:2])
    return "\n".join([
        f"- Hardware: {len(os.sched_getaffinity(0))} CPUs of "
        f"{cpu.get('Model name', platform.machine())}{model}{virtual}; threads per core: "
        f"{cpu.get('Thread(s) per core', 'unknown')}; {gib:.0f} GiB of memory.",
        f"- System: Linux {kernel}, files on {file_system}, run "
        f"{'as root' if os.geteuid() == 0 else 'unprivileged'}.",
        f"- Peers: {peers}."])
