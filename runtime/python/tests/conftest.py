"""Runs real jobs, with the `pagemesh` command and the package that the wheel has installed."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import pagemesh
import pytest

ROOT = Path(__file__).parents[3]
PAGEMESH = Path(sys.executable).with_name("pagemesh")
# Only a hang takes this long.
PATIENCE = 300
PRELUDE = """
import os, signal, sys, threading, time
import numpy as np, pagemesh
from pytest import raises
"""


class Jobs:
    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start_command(self, *words):
        process = subprocess.Popen(
            words,
            cwd=self.folder,
            env={**os.environ, "TMPDIR": str(self.folder)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            # A shell's background jobs ignore it.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.started.append(process)
        return process

    def finish(self, process, code=0):
        output = process.communicate(timeout=PATIENCE)[0]
        assert process.returncode == code, output
        return output

    def command(self, *words, code=0):
        return self.finish(self.start_command(PAGEMESH, *words), code)

    def start(self, program, flags="-n 2", prelude=PRELUDE + "job = pagemesh.init()\n"):
        (self.folder / "program.py").write_text(prelude + textwrap.dedent(program))
        return self.start_command(PAGEMESH, "run", *flags.split(), sys.executable, "program.py")

    def run(self, program, flags="-n 2", code=0, **options):
        return self.finish(self.start(program, flags, **options), code)


@pytest.fixture
def jobs():
    # pytest's own folders have paths too long for a socket.
    folder = tempfile.TemporaryDirectory()
    jobs = Jobs(Path(folder.name))
    yield jobs
    for process in jobs.started:
        if process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    folder.cleanup()


@pytest.fixture
def store(jobs):
    jobs.command("up", "--dir", "store", "-n3")
    yield pagemesh.connect(jobs.folder / "store")
    jobs.command("down", "--dir", "store", "--without-saving")
