"""Start real programs on loopback, wait for conditions, and end what was started."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

PATIENCE_SECONDS = 300
"""Reached only when a test fails."""


def wait_for(condition, *needed):
    """Returns the condition's first true value. Fails at once if a needed program has ended."""
    began = time.monotonic()
    deadline = began + PATIENCE_SECONDS
    while not (value := condition()):
        for program in needed:
            assert program.process.poll() is None or condition(), program.output
        assert time.monotonic() < deadline, "\n".join(program.output for program in needed)
        time.sleep(min(0.05 + (time.monotonic() - began) / 20, 0.5))
    return value


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@dataclass
class Program:
    process: subprocess.Popen
    log: Path

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def wait(self):
        return self.process.wait(PATIENCE_SECONDS)

    def kill(self):
        """With its children, which share its process group."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


def _heed_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def running(folder, *arguments, env=None):
    """`python -m ...`, with `folder` as its working folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", *map(str, arguments)],
            cwd=folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            # A shell has its background jobs, and all that they start, ignore Ctrl-C.
            preexec_fn=_heed_ctrl_c if signal.getsignal(signal.SIGINT) is signal.SIG_IGN else None,
        )
    program = Program(process, folder / "log")
    try:
        yield program
    finally:
        program.kill()


def finished(folder, *arguments, env=None):
    """The exit status and all that it printed."""
    with running(folder, *arguments, env=env) as program:
        return program.wait(), program.output
