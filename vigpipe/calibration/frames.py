"""Calibration frames as people keep them, in a file or a folder, and which of them suit a group."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from math import isclose
from typing import TypeAlias

from vigpipe.config import Settings
from vigpipe.errors import ImageError, NoEstimateError, VigpipeError
from vigpipe.io.files.folder import FolderSource
from vigpipe.io.frames import Frame
from vigpipe.io.naming import read_name
from vigpipe.io.opening import open_images
from vigpipe.io.protocols import Item
from vigpipe.optics.arrays import Pixels
from vigpipe.pipeline.grouping import Grouper
from vigpipe.state.groups import GroupKey, ImageGroup

SAME_SETTING = 0.03
"""Tags round a focal length or an f-number by up to this share."""
_NUMBERED = re.compile(r"(channel|band|ch|[cdw])? ?\d*", re.IGNORECASE)
"""A band's name that says no more than its place."""
_FLAT = re.compile(r"(?<![a-z])flat", re.IGNORECASE)
_DARK = re.compile(r"(?<![a-z])(dark|bias)", re.IGNORECASE)
_FILE_NAMES = {"flat field": (_FLAT, _DARK), "dark frame": (_DARK, _FLAT)}
"""How the files of each kind are named, and those of the other."""
_SETTINGS = {
    "camera": "camera",
    "lens": "lens",
    "focal_length": "focal length",
    "aperture": "f-number",
}


@dataclass(frozen=True, eq=False)
class Shot:
    """One plane of a calibration file."""

    item: Item
    index: int
    key: GroupKey
    colour: int | None = None
    """One channel of a colour frame, if that stands for a band."""

    @property
    def frame(self) -> Frame:
        return self.item.frames[self.index]

    @property
    def place(self) -> tuple[int, int]:
        """Its channel, and how many its file has. Planes with no names each count as one."""
        frames = self.item.frames
        if self.frame.channel is None:
            return self.index, len(frames)
        return self.frame.channel, len({frame.channel for frame in frames})


Choice: TypeAlias = list[list[Shot]]
"""The repeats to combine: one list, or one for each of a group's colours."""


def identity(choice: Choice) -> Hashable:
    """Equal for groups that share their calibration frames, which are then combined once."""
    return tuple(
        tuple((each.item.entry.path, each.index, each.colour) for each in shots) for shots in choice
    )


@dataclass(frozen=True)
class Calibration:
    noun: str
    """`flat field` or `dark frame`."""
    location: str
    source: FolderSource
    shots: list[Shot]

    @classmethod
    def open(cls, noun: str, location: str, settings: Settings) -> "Calibration":
        """Reads the headers. Raises `VigpipeError` if any image there cannot be used."""
        source, entries = open_images(location, settings.max_megapixels)
        if not entries:
            raise VigpipeError(f"{source.store.location} holds no {noun}")
        own, other = _FILE_NAMES[noun]
        if any(own.search(entry.path) for entry in entries):  # one folder may hold both kinds
            entries = [e for e in entries if own.search(e.path) or not other.search(e.path)]
        grouper, shots = Grouper(settings, None), []
        for entry, frames in zip(entries, source.describe(entries), strict=True):
            if isinstance(frames, Exception):
                raise VigpipeError(f"{source.store.child(entry.path).location}: {frames}")
            item = Item(entry, tuple(frames))
            for index, frame in enumerate(frames):
                shots.append(Shot(item, index, grouper.key_of(entry.path, frame)))
        return cls(noun, location, source, shots)

    @property
    def name(self) -> str:
        return posixpath.basename(self.location.rstrip("/"))

    def read(self, shots: Sequence[Shot]) -> Iterator[tuple[Shot, Pixels]]:
        for _, of_file in groupby(shots, lambda shot: shot.item.entry.path):
            planes = list(of_file)
            frames = self.source.read(
                planes[0].item, [each.index for each in planes], reduced=False
            )
            try:
                for shot, pixels in zip(planes, frames, strict=True):
                    yield shot, pixels if shot.colour is None else pixels[..., shot.colour]
            except ImageError as error:
                raise self.error(planes[0], error) from None

    def error(self, shot: Shot, cause: object) -> VigpipeError:
        return VigpipeError(f"{self.source.store.child(shot.item.entry.path).location}: {cause}")

    def choose(self, shots: list[Shot], group: ImageGroup, settings: Iterable[str]) -> Choice:
        """Of `shots`, which are of the right size. Tags must agree on `settings`, where known.

        Raises `NoEstimateError` with the cause if none suits.
        """
        for setting in settings:
            shots = self._of_setting(shots, group, setting)
        for preferred in "serial", "focus", "raw", "colours":
            ours = getattr(group.key, preferred)
            shots = [each for each in shots if getattr(each.key, preferred) == ours] or shots
        colours, first = group.key.colours, shots[0]
        if colours > 1 and all(
            each.key.colours == 1 and each.place[1] == colours for each in shots
        ):
            return [[each for each in shots if each.place[0] == i] for i in range(colours)]
        if colours == 1 and first.key.colours == group.channel[1] > 1:
            return [[replace(each, colour=group.channel[0]) for each in shots]]
        if first.key.colours not in (1, colours):
            raise NoEstimateError(
                f"it has {colours} channels, and the {self.noun} {first.key.colours}"
            )
        return [self._of_band(shots, group)]

    def _of_setting(self, shots: list[Shot], group: ImageGroup, setting: str) -> list[Shot]:
        ours = getattr(group.key, setting)

        def agrees(theirs: str | float) -> bool:
            if isinstance(theirs, str):
                return bool(theirs == ours)
            return isclose(theirs, ours, rel_tol=SAME_SETTING)

        same = [each for each in shots if agrees(getattr(each.key, setting))]
        unknown = [each for each in shots if not (ours and getattr(each.key, setting))]
        if not (same or unknown):
            theirs = getattr(shots[0].key, setting)
            raise NoEstimateError(
                f"its {_SETTINGS[setting]} is {ours!r}, and that of the {self.noun} {theirs!r}"
            )
        return same or unknown

    def _of_band(self, shots: list[Shot], group: ImageGroup) -> list[Shot]:
        """By name if that tells, else by place, else those that name no band."""
        band, (channel, count) = group.key.band, group.channel
        ours = _band_names(band, group.sample[0].path if group.sample else "")
        named = [each for each in shots if ours & _band_names(each.key.band, each.item.entry.path)]
        unnamed = [each for each in shots if not each.key.band]
        word = re.compile(rf"(?<![^\W_]){re.escape(band)}(?![^\W_])", re.IGNORECASE)
        if band and not band.isdigit():
            named = named or [each for each in unnamed if word.search(each.item.entry.path)]
        placed = [
            each
            for each in shots
            if each.place == (channel, count)
            and count > 1
            and (_NUMBERED.fullmatch(each.key.band) or _NUMBERED.fullmatch(band))
        ]
        theirs = list(dict.fromkeys(each.key.band for each in shots))
        if found := named or placed or unnamed or (shots if len(theirs) == 1 and not band else []):
            return found
        raise NoEstimateError(
            f"it is of the band {band!r}, and the {self.noun} of {', '.join(map(repr, theirs))}"
        )


def number_channels(groups: Iterable[ImageGroup]) -> None:
    """Give each group its place among those that differ from it only in their band."""

    def order(group: ImageGroup) -> tuple[int, str]:
        padded = re.sub(r"\d+", lambda digits: digits[0].zfill(9), group.key.band)
        return group.frame.channel or 0, padded

    sets = defaultdict(list)
    for group in groups:
        if group.key.band:
            sets[group.key._replace(band="", factory="", override="")].append(group)
    for bands in sets.values():
        for place, group in enumerate(sorted(bands, key=order)):
            group.channel = place, len(bands)


def _band_names(band: str, path: str) -> set[str]:
    """A file may say `DAPI` in its tags and `w1` in its name, and its flat only one of them."""
    names = (band, read_name(path).channel if band else "")
    return {re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", name).casefold() for name in names if name}
