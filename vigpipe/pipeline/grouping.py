"""Which images share one fall-off."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from math import isfinite
from typing import Any

from vigpipe.config import Settings
from vigpipe.exchange.lens import spelling
from vigpipe.images.frames import Frame, Tags
from vigpipe.images.table import Table
from vigpipe.optics.transfer import Encoding, usual_transfer
from vigpipe.state.groups import GroupKey
from vigpipe.state.ledger import Record
from vigpipe.text import number

USUAL_ASPECTS = (1, 5 / 4, 4 / 3, 3 / 2, 16 / 9, 2)
NEAR_ASPECT = 0.008
"""Rounding in a resize, or a sensor's margin, moves an aspect by less than this share."""


@dataclass(frozen=True, slots=True)
class Image:
    """A frame, with what the user's table and pattern say of it filled in."""

    path: str
    """Its name in the catalogue."""
    index: int
    frame: Frame
    tags: Tags
    key: GroupKey | None
    """None if it is in no group, and is kept as it is."""
    keep_because: str = ""


@dataclass(frozen=True)
class Grouper:
    settings: Settings
    table: Table | None

    def images(self, record: Record) -> Iterator[Image]:
        for index, frame in enumerate(record.frames):
            path = frame.name or record.entry.path
            told = self._from_pattern(path) | self._from_table(path)
            label = str(told.pop("group", ""))
            tags = replace(frame.tags, **told) if told else frame.tags
            if reason := frame.keep_because or _why_keep(tags):
                yield Image(path, index, frame, tags, None, reason)
            else:
                yield Image(path, index, frame, tags, self._key(path, index, frame, tags, label))

    def encoding(self, frame: Frame) -> Encoding:
        """The config's word comes before the file's."""
        settings, colours = self.settings, _colours(frame)
        transfer = settings.transfer
        if transfer == "auto":
            transfer = frame.transfer or usual_transfer(frame.dtype, colours)
        black = frame.black_level if settings.black_level is None else settings.black_level
        return Encoding(
            transfer, black or 0.0, settings.white_level or frame.white_level, frame.alpha
        )

    def knows_black(self, frame: Frame) -> bool:
        return frame.black_level is not None or self.settings.black_level is not None

    def _key(self, path: str, index: int, frame: Frame, tags: Tags, label: str) -> GroupKey:
        grouping, (height, width) = self.settings.grouping, frame.shape[:2]
        untagged = not (tags.camera or tags.lens or tags.focal_length)
        if grouping.by == "image" or (
            untagged and not label and not grouping.pool_untagged and grouping.by == "tags"
        ):
            label = f"{path}, plane {index}" if index and not frame.name else path
        elif not label and (untagged or grouping.by == "folder"):
            label = frame.stack or posixpath.dirname(path) or "."
        return GroupKey(
            _camera(tags.make, tags.camera),
            tags.serial,
            _spelt(tags.lens),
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
            _colours(frame),
            tags.factory,
            label,
            f"{width}x{height}" if untagged else "",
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


def _why_keep(tags: Tags) -> str:
    if tags.corrected:
        return "vigpipe has already corrected it"
    return "a panorama has no single fall-off" if tags.panorama else ""


def _colours(frame: Frame) -> int:
    return (frame.shape[2] if len(frame.shape) > 2 else 1) - frame.alpha


def _number(text: str) -> float:
    try:
        value = number(text.replace("_", "."))
    except ValueError:
        return 0.0
    return value if isfinite(value) and value > 0 else 0.0


_spelt = lru_cache(maxsize=1024)(spelling)


@lru_cache(maxsize=1024)
def _camera(make: str, camera: str) -> str:
    """Some makers repeat their name in the model's, and some add `Corporation` to their own."""
    brand = spelling((make.split() or [""])[0])
    return f"{brand} {spelling(camera).removeprefix(brand)}".strip() if camera else ""
