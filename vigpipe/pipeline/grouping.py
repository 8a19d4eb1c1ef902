"""Which images share one fall-off."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from math import isfinite
from operator import attrgetter
from typing import Any

from vigpipe.config import Settings
from vigpipe.exchange.lens import spelling
from vigpipe.io import meaning
from vigpipe.io.files import formats
from vigpipe.io.frames import Frame, Tags
from vigpipe.io.naming import Naming, read_name, shared_folder
from vigpipe.io.table import Table
from vigpipe.optics.transfer import Encoding, usual_transfer
from vigpipe.state.groups import GroupKey
from vigpipe.state.records import Record
from vigpipe.text import number

USUAL_ASPECTS = (1, 5 / 4, 4 / 3, 3 / 2, 16 / 9, 2)
NEAR_ASPECT = 0.008
"""Rounding in a resize, or a sensor's margin, moves an aspect by less than this share."""
FOCUS_RANGES = {
    0.5: "life-size focus",
    0.15: "macro focus",
    0.05: "close focus",
    0.02: "near focus",
}
"""By least magnification. A lens extends by that share of its focal length, which narrows its
field and so its fall-off. Under a fiftieth, the change is a few hundredths of a stop."""


@dataclass(frozen=True, slots=True)
class Image:
    """A frame, with what its name and the user's table and pattern say of it filled in."""

    path: str
    """Its name in the catalogue."""
    index: int
    frame: Frame
    tags: Tags
    key: GroupKey | None
    """None if it is in no group, and is kept as it is."""
    keep_because: str = ""

    @property
    def naming(self) -> Naming:
        return _naming(self.path, self.frame)


@dataclass(frozen=True)
class Grouper:
    settings: Settings
    table: Table | None
    override: str = ""

    def images(self, record: Record) -> Iterator[Image]:
        last: Image | None = None
        for index, frame in enumerate(record.frames):
            path = frame.name or record.entry.path
            if last and self._goes_with(last, frame):
                yield Image(path, index, frame, last.tags, last.key, last.keep_because)
                continue
            told = self._from_pattern(path) | self._from_table(path)
            label = str(told.pop("group", ""))
            tags = _tags(path, frame, told)
            if reason := frame.keep_because or _why_keep(path, frame, tags, "band" in told):
                last = Image(path, index, frame, tags, None, reason)
            else:
                last = Image(path, index, frame, tags, self._key(path, index, frame, tags, label))
            yield last

    def _goes_with(self, last: Image, frame: Frame) -> bool:
        """Whether two frames of a stack differ only in a name that says nothing."""
        grouping = self.settings.grouping
        if self.table or grouping.pattern or grouping.by == "image" or not grouping.pool_untagged:
            return False
        is_a_file = formats.is_image_name(last.path) or formats.is_image_name(frame.name)
        return bool(frame.stack and not is_a_file) and _unnamed(frame) == _unnamed(last.frame)

    def key_of(self, path: str, frame: Frame) -> GroupKey:
        """For a calibration frame, which is taken for light whatever it is called."""
        told = self._from_pattern(path)
        told.pop("group", None)
        return self._key(path, 0, frame, _tags(path, frame, told), "")

    def encoding(self, frame: Frame) -> Encoding:
        """The config's word comes before the file's."""
        settings, colours = self.settings, frame.colours
        transfer = settings.transfer
        if transfer == "auto":
            transfer = frame.transfer or usual_transfer(frame.dtype, colours)
        black = frame.black_level if settings.black_level is None else settings.black_level
        white = settings.white_level or frame.white_level
        return Encoding(transfer, black or 0.0, white, frame.alpha, frame.no_data)

    def knows_black(self, frame: Frame) -> bool:
        return frame.black_level is not None or self.settings.black_level is not None

    def _key(self, path: str, index: int, frame: Frame, tags: Tags, label: str) -> GroupKey:
        grouping, (height, width) = self.settings.grouping, frame.shape[:2]
        untagged = not (tags.camera or tags.lens or tags.focal_length)
        if grouping.by == "image" or (
            untagged and not label and not grouping.pool_untagged and grouping.by == "tags"
        ):
            label = f"{path}, plane {index}" if index and not frame.name else path
        elif not label and grouping.by == "folder":
            label = frame.stack or posixpath.dirname(path) or "."
        elif not label and untagged:
            is_scientific = tags.microscope or frame.colours == 1
            folder = shared_folder(path) if is_scientific else posixpath.dirname(path)
            label = frame.stack or folder or "."
        return GroupKey(
            _camera(tags.make, tags.camera),
            tags.serial,
            _spelt(tags.lens or tags.objective),
            round(tags.focal_length, 2),
            round(tags.focal_length_35mm, 1),
            round(tags.aperture, 1),
            tags.band,
            aspect_of(height, width),
            tags.crop,
            tags.raw,
            tags.lens_correction,
            self.encoding(frame).transfer,
            frame.dtype,
            frame.colours,
            tags.factory,
            label,
            f"{width}x{height}" if untagged else "",
            _focus(tags),
            override=self.override,
        )

    def _from_table(self, path: str) -> dict[str, Any]:
        return (
            next(filter(None, map(self.table.lookup, names_in_table(path))), {})
            if self.table
            else {}
        )

    def _from_pattern(self, path: str) -> dict[str, Any]:
        pattern = self.settings.grouping.pattern
        match = re.search(pattern, path) if pattern else None
        if not match:
            return {}
        if not match.re.groupindex:
            return {"group": "/".join(filter(None, match.groups())) or match[0]}
        told: dict[str, Any] = {name: text for name, text in match.groupdict().items() if text}
        return told | {
            name: _number(told[name]) for name in ("focal_length", "aperture") if name in told
        }


def names_in_table(path: str) -> tuple[str, ...]:
    """A Zarr frame may be named by its index alone, and an ingested page by its file."""
    folder, name = posixpath.split(path)
    return (path, name, folder) if name.isdigit() else (path,)


def aspect_of(height: int, width: int) -> float:
    """Width over height, the same for a frame and its resized copies.

    >>> aspect_of(4016, 6016), aspect_of(667, 1000), aspect_of(520, 696)
    (1.5, 1.5, 1.3333)
    """
    long = max(height, width) / min(height, width)
    usual = min(USUAL_ASPECTS, key=lambda each: abs(long / each - 1))
    long = usual if abs(long / usual - 1) < NEAR_ASPECT else round(long, 2)
    return round(long if width >= height else 1 / long, 4)


def _naming(path: str, frame: Frame) -> Naming:
    """A Zarr frame's path ends in a number, and a colour photo's name tells of its subject."""
    if not formats.is_image_name(path) or (frame.colours > 1 and frame.tags.focal_length):
        return Naming()
    return read_name(path, grey=frame.colours == 1)


def _tags(path: str, frame: Frame, told: dict[str, Any]) -> Tags:
    """The user's word comes first, then the file's tags, then its name."""
    tags, naming = frame.tags, _naming(path, frame)
    # A monochrome camera's `DJI_0001.JPG` or `poppy_red.jpg` is a photo, and no band.
    if tags.focal_length and frame.transfer not in ("", "linear"):
        naming = Naming()
    if naming.channel and not tags.band:
        told = {"band": naming.channel} | told
    if naming.microscope:
        told = {"microscope": True} | told
    return replace(tags, **told) if told else tags


def _why_keep(path: str, frame: Frame, tags: Tags, band_is_given: bool) -> str:
    """Naming a file's band is how a user says that its path misleads."""
    if tags.corrected:
        return "vigpipe has already corrected it"
    if tags.panorama:
        return "a panorama has no single fall-off"
    reason = meaning.why_not_light_by_tags(tags, frame)
    if reason or band_is_given or not formats.is_image_name(path):
        return reason
    if _ORTHOMOSAIC.search(path) and not tags.focal_length:
        return "an orthomosaic has no single fall-off, going by its file's name"
    return meaning.why_not_light_by_path(path, frame)


def _focus(tags: Tags) -> str:
    """By a thin lens's magnification, f / (distance − f)."""
    focal_m = tags.focal_length / 1000
    if not 0 < focal_m < tags.focus_distance:
        return ""
    magnification = focal_m / (tags.focus_distance - focal_m)
    return next((name for least, name in FOCUS_RANGES.items() if magnification >= least), "")


def _number(text: str) -> float:
    try:
        value = number(text.replace("_", "."))
    except ValueError:
        return 0.0
    return value if isfinite(value) and value > 0 else 0.0


_ORTHOMOSAIC = re.compile(r"(ortho(photo|mosaic)|transparent_mosaic)[^/]*\.tiff?$", re.IGNORECASE)
_unnamed = attrgetter(*(each.name for each in fields(Frame) if each.name != "name"))
_spelt = lru_cache(maxsize=1024)(spelling)


@lru_cache(maxsize=1024)
def _camera(make: str, camera: str) -> str:
    """Some makers repeat their name in the model's, and some add `Corporation` to their own."""
    brand = spelling((make.split() or [""])[0])
    return f"{brand} {spelling(camera).removeprefix(brand)}".strip() if camera else ""
