"""What a format writes, and how that becomes an export: named files and a note per profile."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from math import nan
from typing import NamedTuple

import numpy as np

from vigpipe.exchange import Format
from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.refit import SampledLoss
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
    advice: str = ""


@dataclass(frozen=True, eq=False)
class Exported:
    """One profile as a format holds it."""

    sample: SampledLoss
    stops: Floats
    """The loss that a reader will correct at the sample's points."""
    warnings: list[str] = field(default_factory=list)
    is_for_these_images: bool = False
    """Whether it acts on the stored values with their dark field, and not on sensor light."""


@dataclass(frozen=True)
class Document:
    title: str
    """Any text. The files' names are made from it."""
    files: dict[str, bytes]
    """By the ending of the name. The notes name the first."""
    entries: list[Exported]


def assemble(
    profiles: Sequence[LensProfile],
    write: Callable[[list[SampledLoss]], Iterable[Document]],
    format: Format,
) -> Export:
    """Run a format's `write` on every profile that it can hold."""
    samples = [SampledLoss.of(profile) for profile in profiles]
    notes = {
        sample: Note(sample.source.group, "", ErrorStops(), (f"not exported: {obstacle}",))
        for sample in samples
        if (obstacle := _obstacle(sample, format))
    }
    files: dict[str, bytes] = {}
    for document in write([sample for sample in samples if sample not in notes]):
        stem = _stem(document, taken={name.lower() for name in files})
        files |= {stem + ending: data for ending, data in document.files.items()}
        name = stem + next(iter(document.files))
        notes |= {entry.sample: _note(entry, name) for entry in document.entries}
    return Export(files, tuple(notes[sample] for sample in samples), format.advice)


def _obstacle(sample: SampledLoss, format: Format) -> str:
    if not np.isfinite(sample.stops).all():
        return "the profile is not finite"
    if not (sample.stops.any() or format.takes_every_group):
        reason = sample.source.profile.reason
        return "the profile corrects nothing" + (f" ({reason})" if reason else "")
    return ""


def _note(entry: Exported, file: str) -> Note:
    source, warnings = entry.sample.source, list(entry.warnings)
    error = ErrorStops(*entry.sample.error(entry.stops))
    if error.worst > POOR_FIT_STOPS:
        warnings.append(f"the refit is up to {error.worst:.2f} stops out; `--format flat` is exact")
    if source.profile.strength < 1:
        warnings.append(f"only {source.profile.strength:.0%} of the estimated loss is corrected")
    if entry.is_for_these_images:
        return Note(source.group, file, error, tuple(warnings))
    vignetting = source.profile.vignetting
    for part, words in (vignetting.stray, "stray light"), (vignetting.dark, "dark frame"):
        if part is not None:
            warnings.append(
                f"the {words} that the run subtracted is lost in this format, so the file corrects "
                "differently; `--format ashlar` keeps it"
            )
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


def _stem(document: Document, taken: Container[str]) -> str:
    """A name that any file system and shell accepts, unique even where case is ignored."""
    letters = unicodedata.normalize("NFKD", document.title).encode("ascii", "ignore").decode()
    # The fixed start also rules out hidden files and Windows's device names.
    words = re.findall(r"\d+\.\d+|[A-Za-z]+\d+\.\d+|[A-Za-z0-9]+", f"vigpipe {letters}")
    stem = "-".join(words)[:LONGEST_STEM].rstrip("-.")
    stems = (f"{stem}{f'_{copy}' if copy > 1 else ''}" for copy in count(1))
    return next(
        each for each in stems if all((each + end).lower() not in taken for end in document.files)
    )
