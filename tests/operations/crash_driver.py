"""Runs jobs, and breaks each at a chosen step. One line of JSON in, one out.

A step is a rename or a deletion inside OUT, which is how every change takes effect there. Python's
audit hooks announce each just before it happens, so the product needs no hooks of its own.
A kill leaves OUT as it is at that moment, so one run can copy it at each of many steps.
A run that is to be killed is a forked child, which saves importing and compiling.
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

listeners = []
sys.addaudithook(lambda event, arguments: listeners and listeners[0](event, arguments))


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

    return hook


def run(source, out, settings, hook):
    listeners.append(hook)
    try:
        return {"done": run_stages(source, out, load_config(settings)).done}
    except VigpipeError as error:
        return {"refusal": str(error)}
    except BaseException:
        return {"traceback": traceback.format_exc()}
    finally:
        listeners.clear()


def carry_out(source, out, settings, fault=None, at_step=0, copy_at=()):
    with tempfile.TemporaryFile(buffering=0) as notes:

        def note(value):
            notes.write(f"{json.dumps(value)}\n".encode())

        hook, status = watch(out, fault, at_step, copy_at, note), 0
        if fault != "kill":
            note(run(source, out, settings, hook))
        elif child := os.fork():
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        else:
            note(run(source, out, settings, hook))
            os._exit(0)
        notes.seek(0)
        lines = [json.loads(line) for line in notes.read().splitlines()]
    steps = [line["step"] for line in lines if "step" in line]
    return (lines[-1] if status == 0 else {}) | {"status": status, "steps": steps}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(carry_out(**json.loads(line))), flush=True)
