"""Profiles in other programs' formats.

Modules load on first use, so that listing `FORMATS` costs nothing.
"""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from vigpipe.errors import VigpipeError

if TYPE_CHECKING:
    from vigpipe.exchange.documents import Export
    from vigpipe.exchange.lens import LensProfile


class Format(NamedTuple):
    module: str
    """Its `write` turns samples of profiles into documents."""
    advice: str
    """How to use the files, and which programs are known to ignore them."""
    takes_every_group: bool = False
    """Whether a profile that corrects nothing is written too, as a reader needs each channel's."""


FORMATS = {
    "lensfun": Format(
        "lensfun_export", "Copy it to ~/.local/share/lensfun/, and restart your editor."
    ),
    "lcp": Format(
        "lcp", "RawTherapee applies an LCP's vignetting to RAW files only, not to JPEGs."
    ),
    "dng": Format(
        "dng", "Adobe's DNG SDK applies these opcodes; RawTherapee and darktable ignore them."
    ),
    "hugin": Format("hugin", "Apply one with `nona -o corrected FILE.pto photo.tif`."),
    "flat": Format("flat", "Subtract the black level from a linear image, and divide by its flat."),
    "ashlar": Format("ashlar", "Pass them to Ashlar as --ffp and --dfp.", takes_every_group=True),
    "cellprofiler": Format(
        "cellprofiler",
        "Load each as an illumination function, and divide by it in CorrectIlluminationApply.",
        takes_every_group=True,
    ),
}
TABLES = "csv"
"""The format that holds a catalogue's rows, and no profiles."""


def export(profiles: Sequence["LensProfile"], format: str) -> "Export":
    """The files that hold `profiles` in one of `FORMATS`, and a note on each profile."""
    if format not in FORMATS:
        raise VigpipeError(f"unknown format {format!r}; use one of {', '.join([*FORMATS, TABLES])}")
    from vigpipe.exchange.documents import assemble

    chosen = FORMATS[format]
    return assemble(profiles, import_module(f"{__name__}.{chosen.module}").write, chosen)


def __getattr__(name: str) -> ModuleType:
    if name in (*FORMATS, "factory", "lens"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
