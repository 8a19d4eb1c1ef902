"""Runs the examples of a guide, as its reader would."""

import re
import shlex
from pathlib import Path

from vigpipe.cli import main

GUIDES = Path(__file__).parents[2] / "docs" / "guides"
_BLOCK = re.compile(r"(?:as `([^`\n]+)`:\s+)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def follow(guide, replacing=None, names=None):
    """Goes through the guide's code blocks in order, in the current folder.

    A block after "as `NAME`:" is saved under that name, `python` is executed, and the `vigpipe`
    commands of `sh` are run. `replacing` maps text, such as a bucket's name, to the test's own.
    Returns the names that the Python examples defined.
    """
    text, names = (GUIDES / guide).read_text(), dict(names or {})
    for old, new in (replacing or {}).items():
        text = text.replace(old, new)
    for name, language, block in _BLOCK.findall(text):
        if name:
            Path(name).write_text(block)
        elif language == "python":
            exec(compile(block, guide, "exec"), names)
        elif language == "sh":
            for command in re.findall(r"^vigpipe (.*)$", block, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command
    return names
