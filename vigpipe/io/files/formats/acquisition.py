"""What a microscope's own file holds: planes by field of view, time, depth and channel."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.frames import Frame, Tags
from vigpipe.optics.arrays import Pixels

STITCHED = "a stitched mosaic has no single fall-off"
LINE_SCAN = "a line scan or a vertical section is no image of the field"


class Channel(NamedTuple):
    name: str = ""
    colour: str = ""
    """For display, as `RRGGBB`."""
    exposure: float = 0.0
    """In seconds."""


class Spacing(NamedTuple):
    """In seconds and micrometres. Zero is unknown."""

    t: float = 0.0
    z: float = 0.0
    y: float = 0.0
    x: float = 0.0


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """A scene, a stage position or one tile of a mosaic."""

    name: str
    shape: tuple[int, ...]
    """(y, x), or (y, x, 3) in colour."""
    dtype: np.dtype
    channels: Sequence[Channel]
    spacing: Spacing
    origin: tuple[float, float] = (0.0, 0.0)
    """(y, x) of its first pixel, in the units of `spacing`."""
    bits: int = 0
    objective: str = ""
    zoom: float = 0.0
    keep_because: str = ""

    @property
    def channel_names(self) -> list[str]:
        """Distinct, since two channels of one name are still two light paths."""
        counts = Counter(each.name for each in self.channels)
        return [
            name if len(self.channels) == 1 or (name and counts[name] == 1) else numbered
            for number, (name, *_) in enumerate(self.channels, 1)
            for numbered in [f"{name or 'channel'} {number}"]
        ]

    @property
    def white_level(self) -> float | None:
        is_narrower = self.dtype.kind == "u" and 8 < self.bits < 8 * self.dtype.itemsize
        return 2.0**self.bits - 1 if is_narrower else None


class Slice(NamedTuple):
    """One plane, and where it belongs."""

    field: FieldOfView
    t: int
    z: int
    channel: int
    decode: Callable[[], Pixels]

    def read(self) -> Pixels:
        return np.require(
            self.decode().reshape(self.field.shape), self.field.dtype, ["C", "W", "O"]
        )


@dataclass(frozen=True)
class Acquisition:
    slices: Sequence[Slice]
    metadata_name: str
    metadata: Callable[[], str]
    """All that the instrument recorded, as XML or JSON."""
    caveat: str = ""

    def __post_init__(self) -> None:
        if not self.slices:
            raise ImageError(self.caveat or "it holds no images")


@dataclass(frozen=True)
class AcquisitionReader:
    """Reads the files that a format's `acquisition` function opens."""

    acquisition: Callable[[BinaryIO], Acquisition]

    def describe(self, stream: BinaryIO) -> list[Frame]:
        found = self.acquisition(stream)
        fields = dict.fromkeys(each.field for each in found.slices)
        frames = {field: _frames(field, found.caveat) for field in fields}
        return [frames[each.field][each.channel] for each in found.slices]

    def read(self, stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
        slices = self.acquisition(stream).slices
        return (slices[index].read() for index in indices)


def _frames(field: FieldOfView, caveat: str) -> list[Frame]:
    """One for each channel."""
    # A scanner that zooms in sees only the middle of the objective's field.
    crop = f"zoom {field.zoom:.3g}" if field.zoom and abs(field.zoom - 1) > 0.01 else ""
    is_one_picture = len(field.shape) == 3 and len(field.channels) == 1
    return [
        Frame(
            field.shape,
            field.dtype.name,
            white_level=field.white_level,
            tags=Tags(
                band="" if is_one_picture else name,
                crop=crop,
                objective=field.objective,
                microscope=True,
                exposure=field.channels[number].exposure,
            ),
            keep_because=field.keep_because,
            channel=number if len(field.channels) > 1 else None,
            caveat=caveat,
        )
        for number, name in enumerate(field.channel_names)
    ]


def number(text: str | None) -> float:
    """Zero if it is missing or unreadable."""
    try:
        value = float(text or 0)
    except ValueError:
        return 0.0
    return value if np.isfinite(value) else 0.0
