"""Lines on standard output and error. Names and tags stay text, never escape codes."""

import os
import sys
from typing import TextIO


def printable(text: str) -> str:
    r"""
    >>> printable("a\x1b[31m\n.jpg")
    'a\\x1b[31m\\n.jpg'
    """
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def say(text: str = "") -> None:
    _write(sys.stdout, printable(text) + "\n")


def log(text: str) -> None:
    _write(sys.stderr, printable(text) + "\n")


def flush() -> None:
    """What others have written, such as `--help`, meets a closed pipe here and not at exit."""
    _write(sys.stdout, "")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. That is no reason to stop correcting images.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
