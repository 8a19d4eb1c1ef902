"""Runs jobs in forked children, and breaks each at a chosen step. One line of JSON in, one out.

A step is a rename or a deletion inside OUT, which is how every change takes effect there. Python's
audit hooks announce each just before it happens, so the product needs no hooks of its own.
A kill leaves OUT as it is at that moment, so one run can copy it at each of many steps.
Forking saves importing and compiling for each of many runs.
"""

import errno
import json
import os
import shutil
import signal
import sys
import tempfile
import traceback
from pathlib import Path

from vigpipe.config import load_config
from vigpipe.errors import VigpipeError
from vigpipe.pipeline.run import run_stages


def run(source, out, settings):
    return run_stages(source, out, load_config(settings)).done


def watch(out, fault, at_step, copy_at, note):
    steps = 0

    def hook(event, arguments):
        nonlocal steps
        if event == "open" and fault == "full" and steps >= at_step:
            if str(arguments[0]).startswith(f"{out}/.vigpipe/tmp/"):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        elif event in ("os.rename", "os.remove"):
            path = os.fspath(arguments[event == "os.rename"])
            # rmtree names each file relative to its folder's descriptor.
            key = path.removeprefix(f"{out}/") if path.startswith("/") else "(tree)"
            if key.startswith("/") or not Path(path).parent.exists():
                return  # outside OUT, or about to fail for want of its folder
            if fault == "kill" and steps == at_step:
                os.kill(os.getpid(), signal.SIGKILL)
            if steps in copy_at:
                shutil.copytree(out, f"{out}-{steps}")
            steps += 1
            note({"step": ["write" if event == "os.rename" else "delete", key]})

    sys.addaudithook(hook)


def in_child(source, out, settings, fault=None, at_step=0, copy_at=()):
    with tempfile.TemporaryFile(buffering=0) as notes:

        def note(value):
            notes.write(f"{json.dumps(value)}\n".encode())

        if not (child := os.fork()):
            try:
                watch(out, fault, at_step, copy_at, note)
                note({"done": run(source, out, settings)})
            except VigpipeError as error:
                note({"refusal": str(error)})
            except BaseException:
                note({"traceback": traceback.format_exc()})
            finally:
                os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        notes.seek(0)
        lines = [json.loads(line) for line in notes.read().splitlines()]
    steps = [line["step"] for line in lines if "step" in line]
    return (lines[-1] if status == 0 else {}) | {"status": status, "steps": steps}


if __name__ == "__main__":
    for line in sys.stdin:
        order = json.loads(line)
        print(
            json.dumps(run(**order) if order.pop("here", False) else in_child(**order)), flush=True
        )
