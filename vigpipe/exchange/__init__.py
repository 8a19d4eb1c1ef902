"""Profiles in other programs' formats. Bytes in, bytes out: nothing here knows a path.

Modules load on first use, so that listing `FORMATS` costs nothing.
"""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from vigpipe.errors import VigpipeError

if TYPE_CHECKING:
    from vigpipe.exchange.documents import Export
    from vigpipe.exchange.lens import LensProfile

FORMATS = {
    "lensfun": "lensfun XML",
    "lcp": "Adobe lens correction profiles",
    "dng": "DNG opcode lists",
    "hugin": "Hugin projects",
    "flat": "flat-field TIFFs",
}
"""Each is a module here, whose `write` turns samples of profiles into documents."""


def export(profiles: Sequence["LensProfile"], format: str) -> "Export":
    """The files that hold `profiles` in one of `FORMATS`, and a note on each profile."""
    if format not in FORMATS:
        raise VigpipeError(f"unknown format {format!r}; use one of {', '.join(FORMATS)}")
    from vigpipe.exchange.documents import assemble

    module = "lensfun_export" if format == "lensfun" else format
    return assemble(profiles, import_module(f"{__name__}.{module}").write)


def __getattr__(name: str) -> ModuleType:
    if name in (*FORMATS, "factory", "lens"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
