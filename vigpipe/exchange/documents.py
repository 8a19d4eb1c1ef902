"""What a format writes, and how that becomes an export: named files and a note per profile."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from math import nan
from typing import NamedTuple

import numpy as np

from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.refit import Sample
from vigpipe.optics.arrays import Floats
from vigpipe.optics.profile import Vignetting

POOR_FIT_STOPS = 0.1
LONGEST_STEM = 100


class ErrorStops(NamedTuple):
    """How far a file is from its profile, over the frame. NaN if nothing was written."""

    rms: float = nan
    worst: float = nan


@dataclass(frozen=True)
class Note:
    group: int
    file: str
    """Empty if the profile could not be exported. The warnings say why."""
    error_stops: ErrorStops
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Export:
    files: dict[str, bytes]
    notes: tuple[Note, ...]
    """In the order of the profiles."""


@dataclass(frozen=True, eq=False)
class Exported:
    """One profile as a format holds it."""

    sample: Sample
    stops: Floats
    """The loss that a reader will correct at the sample's points."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Document:
    title: str
    """Any text. The file's name is made from it."""
    suffix: str
    data: bytes
    entries: list[Exported]


def assemble(
    profiles: Sequence[LensProfile], write: Callable[[list[Sample]], Iterable[Document]]
) -> Export:
    """Run a format's `write` on every profile that corrects something."""
    samples = [Sample.of(profile) for profile in profiles]
    notes = {
        sample: Note(sample.source.group, "", ErrorStops(), (f"not exported: {obstacle}",))
        for sample in samples
        if (obstacle := _obstacle(sample))
    }
    files: dict[str, bytes] = {}
    for document in write([sample for sample in samples if sample not in notes]):
        name = _file_name(document, taken={name.lower() for name in files})
        files[name] = document.data
        notes |= {entry.sample: _note(entry, name) for entry in document.entries}
    return Export(files, tuple(notes[sample] for sample in samples))


def _obstacle(sample: Sample) -> str:
    if not np.isfinite(sample.stops).all():
        return "the profile is not finite"
    if not sample.stops.any():
        reason = sample.source.profile.reason
        return "the profile corrects nothing" + (f" ({reason})" if reason else "")
    return ""


def _note(entry: Exported, file: str) -> Note:
    source, warnings = entry.sample.source, list(entry.warnings)
    error = ErrorStops(*entry.sample.error(entry.stops))
    if error.worst > POOR_FIT_STOPS:
        warnings.append(f"the refit is up to {error.worst:.2f} stops out; `--format flat` is exact")
    if source.profile.strength < 1:
        warnings.append(f"only {source.profile.strength:.0%} of an unsure estimate is corrected")
    vignetting = source.profile.vignetting
    is_developed = not source.raw and source.profile.transfer != "linear"
    if is_developed and not vignetting.in_sensor_light:
        warnings.append(
            "a profile from JPEGs or other developed images may not suit RAW: "
            + _what_it_holds(vignetting)
        )
    return Note(source.group, file, error, tuple(warnings))


def _what_it_holds(vignetting: Vignetting) -> str:
    if vignetting.contrast == 1:
        return "the camera's tone curve and its own lens correction are part of it"
    return (
        f"its stops were divided by {vignetting.contrast:.2f}, the likeliest contrast of the "
        "camera's tone curve, to give sensor light, and the camera's own lens correction is part "
        "of it"
    )


def _file_name(document: Document, taken: Container[str]) -> str:
    """A name that any file system and shell accepts, unique even where case is ignored."""
    letters = unicodedata.normalize("NFKD", document.title).encode("ascii", "ignore").decode()
    # The fixed start also rules out hidden files and Windows's device names.
    words = re.findall(r"\d+\.\d+|[A-Za-z]+\d+\.\d+|[A-Za-z0-9]+", f"vigpipe {letters}")
    stem = "-".join(words)[:LONGEST_STEM].rstrip("-.")
    names = (f"{stem}{f'_{copy}' if copy > 1 else ''}{document.suffix}" for copy in count(1))
    return next(name for name in names if name.lower() not in taken)
