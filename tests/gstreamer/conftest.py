"""Each test has a daemon of its own, and every pipeline runs under GStreamer's leak tracer."""
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import bufpool

sys.path.append(str(Path(__file__).resolve().parents[2] / "bindings/python/tests"))
from support import BUILD, PATIENCE, Daemon, eventually, live  # noqa: E402

PREFIX = os.environ.get("BUFPOOL_GSTREAMER_PREFIX")
LEAK = ":: object-alive,"  # how the leak tracer starts a report


class Program:
    def __init__(self, command, log, environment):
        self.log = log
        with log.open("wb") as out:
            self.process = subprocess.Popen(command, stdout=out, stderr=out, env=environment,
                                            stdin=subprocess.DEVNULL)

    @property
    def output(self):
        """Without what the tracers say about themselves."""
        lines = self.log.read_text(errors="replace").splitlines(keepends=True)
        return "".join(line for line in lines if " gsttracer" not in line)

    def await_output(self, text, count=1):
        eventually(lambda: self.output.count(text) >= count or self.process.poll() is not None)
        assert self.output.count(text) >= count, self.output

    def finish(self, fails=False):
        """Its output, once it has ended as expected and has leaked nothing."""
        status = self.process.wait(2 * PATIENCE)
        output = self.output
        assert status > 0 if fails else status == 0, output
        for sign in (LEAK, "CRITICAL", "-WARNING"):
            assert sign not in output, output
        return output

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.finish()


class Lab:
    def __init__(self, folder, daemon):
        self.folder = folder
        self.daemon = daemon
        self.programs = []
        self.environment = os.environ | {
            "BUFPOOL_SOCKET": daemon.socket, "LC_ALL": "C.UTF-8",
            "GST_PLUGIN_PATH": str(BUILD / "bindings/gstreamer/.libs"),
            "GST_REGISTRY": str(BUILD / f"tests/gstreamer/registry{'-newest' * bool(PREFIX)}.bin"),
            "GST_TRACERS": "leaks", "GST_DEBUG": "GST_TRACER:7", "GST_DEBUG_NO_COLOR": "1"}
        if PREFIX:
            self.environment |= {"PATH": f"{PREFIX}/bin:{os.environ['PATH']}",
                                 "LD_LIBRARY_PATH": f"{PREFIX}/lib"}

    def start(self, *command, **environment):
        self.programs.append(Program(command, self.folder / f"{len(self.programs)}.log",
                                     self.environment | environment))
        return self.programs[-1]

    def launch(self, pipeline):
        return self.start("gst-launch-1.0", "-v", "--no-position", *pipeline.split())

    def run(self, pipeline, fails=False):
        return self.launch(pipeline).finish(fails)

    def subscribe(self, rest):
        """Returns once the source has subscribed to the topic "t"."""
        program = self.launch(f"bufpoolsrc topic=t {rest}")
        program.await_output("Setting pipeline to PLAYING")
        return program


@pytest.fixture
def lab(tmp_path):
    with tempfile.TemporaryDirectory(prefix="bufpool-test.") as folder:
        lab = Lab(tmp_path, Daemon(folder))
        lab.daemon.start()
        try:
            yield lab
        finally:
            for program in lab.programs:
                program.process.kill()
                program.process.wait()
            lab.daemon.stop()


@pytest.fixture
def pool(lab, request):
    """At the end, the pool must be sound and empty."""
    n_failures = request.session.testsfailed
    with bufpool.connect(lab.daemon.socket) as pool:
        yield pool
    if request.session.testsfailed == n_failures:
        with bufpool.connect(lab.daemon.socket) as fresh:
            eventually(lambda: live(fresh) == 0)
        lab.daemon.tool("check")
