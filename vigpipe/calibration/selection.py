"""The one rule by which flat fields and dark frames are chosen, from their headers alone.

The frames are narrowed to the image's light path, band, folder and part of the sensor. Of those,
it gets the ones at its own setting, or else a blend of the two settings around it, or else those
at a setting that is near enough. Each refusal gives its cause, and the frame that came nearest.
"""

import posixpath
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log
from typing import Any, NamedTuple

from vigpipe.calibration.frames import NO_TIME, Frames, Shot
from vigpipe.calibration.scales import (
    LONGEST_FLAT_SECONDS,
    SCALES,
    Scale,
    by_setting,
    weights_at,
    within,
)
from vigpipe.calibration.windows import Window, window_of
from vigpipe.errors import NoEstimateError
from vigpipe.grouping.names import band_names
from vigpipe.io.frames import Tags
from vigpipe.optics.arrays import Pixels, with_channels
from vigpipe.state.groups import GroupKey
from vigpipe.state.lenses import SAME_CROP, crop_factor, lens_name

_NUMBERED = re.compile(r"(channel|band|ch|[cdw])? ?\d*", re.IGNORECASE)
"""A band's name that says no more than its place."""
_NAMES_A_SETTING = re.compile(r"f[ _]?[\d._]+|[\d.]+ ?(mm|ms|s|sec)|iso[ _]?\d+")
"""Such a folder's frames may also serve the settings beside it."""


@dataclass(frozen=True)
class FrameQuery:
    """What a calibration frame is wanted for: some images or, for a dark frame, a flat field."""

    path: str
    tags: Tags
    key: GroupKey
    shape: tuple[int, ...]
    channel: tuple[int, int]
    folders: frozenset[str]
    """The names of its own that some calibration frames have too."""
    other_folders: frozenset[str] = frozenset()
    """Those of the other images, whose calibration frames it may not take."""
    is_flat: bool = False


class Repeats(NamedTuple):
    """Frames of one setting, to be averaged."""

    shots: tuple[Shot, ...]
    colour: int | None = None
    """One channel of colour frames, if that stands for a band."""

    def of(self, pixels: Pixels) -> Pixels:
        """As (y, x, channel)."""
        return with_channels(pixels if self.colour is None else pixels[..., self.colour])


class WeightedFrames(NamedTuple):
    weight: float
    planes: tuple[Repeats, ...]
    """One, or one for each of the image's colours."""
    window: Window


@dataclass(frozen=True)
class Selection:
    frames: Frames
    parts: tuple[WeightedFrames, ...]

    @property
    def shots(self) -> list[Shot]:
        return [shot for part in self.parts for plane in part.planes for shot in plane.shots]

    @property
    def inputs(self) -> list[object]:
        """JSON values that tell it from any other selection of the same frames."""
        return [
            [weight, window, [[(e.path, e.index) for e in shots] for shots, _ in planes]]
            for weight, planes, window in self.parts
        ]

    @property
    def title(self) -> str:
        """Such as `darks, 5 frames combined, 30 s`."""
        titles = [self._title(part) for part in self.parts]
        if len(titles) == 1:
            return titles[0]
        return " and ".join(
            f"{p.weight:.0%} of {t}" for p, t in zip(self.parts, titles, strict=True)
        )

    def _title(self, part: WeightedFrames) -> str:
        shots, window = part.planes[0].shots, part.window
        first, files = shots[0], [shot.title for plane in part.planes for shot in plane.shots]
        is_dark = self.frames.kind == "dark frame"
        words = [
            posixpath.commonpath(files) or self.frames.name,
            f"{len(shots)} frames combined" * (len(shots) > 1),
            f"{first.tags.exposure:g} s" * (is_dark and first.tags.exposure > NO_TIME),
            f"region from {window.left}, {window.top}" * (window[2:4] != first.shape),
            f"binned by {window.binning}" * (window.binning > 1),
        ]
        return ", ".join(filter(None, words))


def select(frames: Frames, target: FrameQuery) -> Selection:
    """Raises `NoEstimateError` if no frame fits."""
    rule, shots = _Rule(frames.kind, target), frames.shots
    for narrow in rule.light_path, rule.band, rule.folder, rule.readout:
        shots = narrow(shots)
    blend = rule.settings(shots, SCALES[frames.kind])
    return Selection(frames, tuple(rule.part(weight, alike) for weight, alike in blend))


def prefer(shots: list[Shot], rank: Callable[[Shot], Any]) -> list[Shot]:
    """Those of the highest rank."""
    best = max(map(rank, shots))
    return [shot for shot in shots if rank(shot) == best]


@dataclass(frozen=True)
class _Rule:
    kind: str
    target: FrameQuery

    @property
    def is_dark(self) -> bool:
        return self.kind == "dark frame"

    def light_path(self, shots: list[Shot]) -> list[Shot]:
        shots = self._sharing(shots, "camera", lambda key: key.camera, lambda tags: tags.camera)
        if self.is_dark:
            return shots
        shots = self._sharing(
            shots,
            "lens",
            lambda key: key.lens and lens_name(key.lens, key.camera),
            lambda tags: tags.lens or tags.objective,
            lambda ours, theirs: ours.means(theirs),
        )
        shots = self._sharing(
            shots,
            "crop",
            lambda key: key.camera and (key.crop or "none"),
            lambda tags: tags.crop or "none",
        )
        shots = self._sharing(
            shots,
            "35 mm crop factor",
            crop_factor,
            lambda tags: f"{tags.focal_length_35mm / tags.focal_length:.2g}",
            within(SAME_CROP),
        )
        return self._sharing(
            shots,
            "in-camera correction",
            lambda key: key.lens_correction,
            lambda tags: tags.lens_correction,
        )

    def band(self, shots: list[Shot]) -> list[Shot]:
        """By name if that tells, else by place, else those that name no band."""
        target, (channel, count) = self.target, self.target.channel
        band, colours = target.key.band, target.key.colours
        if as_colours := [e for e in shots if e.key.colours == 1 < colours == e.place[1]]:
            return as_colours
        shots = self._keep(
            shots,
            lambda shot: (
                shot.key.colours in (1, colours) or (colours, shot.key.colours) == (1, count)
            ),
            lambda shot: f"it has {colours} channels, and the {self.kind} {shot.key.colours}",
        )
        ours = band_names(band, target.path)
        named = [each for each in shots if ours & band_names(each.key.band, each.path)]
        unnamed = [each for each in shots if not each.key.band]
        if band and not band.isdigit():
            word = re.compile(rf"(?<![^\W_]){re.escape(band)}(?![^\W_])", re.IGNORECASE)
            named = named or [each for each in unnamed if word.search(each.path)]
        placed = [
            each
            for each in shots
            if each.place == (channel, count)
            and count > 1
            and (_NUMBERED.fullmatch(each.key.band) or _NUMBERED.fullmatch(band))
        ]
        theirs = list(dict.fromkeys(each.key.band for each in shots))
        # A microscope's channels share one sensor, whose dark frame any of them may label.
        shares_sensor = self.is_dark and target.tags.microscope
        is_only = len(theirs) == 1 and (not band or (count == 1 and shots[0].is_computed))
        if found := named or placed or unnamed or (shots if shares_sensor or is_only else []):
            return found
        cause = f"it is of the band {band!r}, and the {self.kind} of {', '.join(map(repr, theirs))}"
        raise self._refusal(cause, shots[0])

    def folder(self, shots: list[Shot]) -> list[Shot]:
        """Those named for its folders come first."""
        ours = self.target.folders
        taken = {e for e in self.target.other_folders - ours if not _NAMES_A_SETTING.fullmatch(e)}
        shots = self._keep(
            shots,
            lambda shot: not shot.names & taken,
            lambda shot: (
                f"each {self.kind} is named for another folder than "
                f"{posixpath.dirname(self.target.path) or 'the top one'}; add one for "
                "it, or one that is named for no folder"
            ),
        )
        return prefer(shots, lambda shot: len(shot.names & ours))

    def readout(self, shots: list[Shot]) -> list[Shot]:
        target, dtype = self.target, self.target.key.dtype
        shots = self._keep(
            sorted(shots, key=lambda shot: abs(shot.shape[1] - target.shape[1])),
            self._window,
            lambda shot: (
                f"it is {_size(target.shape, target.key)} pixels, and the {self.kind} "
                + _size(shot.shape, shot.key)
            ),
        )
        # A mean of darks is often kept as floats, and a float frame may be in any levels.
        return self._keep(
            shots,
            lambda shot: (
                not self.is_dark or shot.key.dtype == dtype or "float" in shot.key.dtype + dtype
            ),
            lambda shot: f"it is {dtype}, and the {self.kind} {shot.key.dtype}",
        )

    def settings(
        self, shots: list[Shot], scales: Sequence[Scale]
    ) -> list[tuple[float, list[Shot]]]:
        """The frames to blend, and their weights."""
        if not scales:
            return [(1.0, shots)]
        scale, ours = scales[0], getattr(self.target.tags, scales[0].tag)
        by_value = by_setting(shots, scale.tag)
        if not ours:
            return self.settings(self._for_unknown(by_value, scale), scales[1:])
        usable, refusal = {}, None
        for value in sorted(by_value, key=lambda each: -abs(log((each or 1e-9) / ours))):
            try:
                usable[value] = self.settings(by_value[value], scales[1:])
            except NoEstimateError as error:
                refusal = error  # ending with that of the nearest
        if weights := weights_at(scale, ours, usable):
            return [(w * inner, alike) for value, w in weights for inner, alike in usable[value]]
        nearest = min(by_value, key=lambda each: abs(log((each or 1e-9) / ours)))
        if refusal and weights_at(scale, ours, by_value):
            raise refusal
        cause = (
            f"its {scale.noun} is {scale.form.format(ours)}, and that of the {self.kind} "
            + scale.form.format(nearest)
        )
        raise self._refusal(cause, by_value[nearest][0])

    def part(self, weight: float, shots: list[Shot]) -> WeightedFrames:
        target, key = self.target, self.target.key
        shots = prefer(
            shots,
            lambda shot: (
                self.is_dark and shot.is_for_flats == target.is_flat,
                *(
                    getattr(shot.key, tag) == getattr(key, tag)
                    for tag in ("serial", "focus", "raw")
                ),
                shot.key.colours == key.colours,
                (shot.shape, shot.key.readout) == (target.shape, key.readout),
                "/" not in shot.path,  # before those in folders that no image is in
                (shot.shape, shot.key.readout, shot.key.colours),  # only like frames are averaged
            ),
        )
        first, window = shots[0], self._window(shots[0])
        assert window
        if first.key.colours == 1 < key.colours == first.place[1]:
            colours = range(key.colours)
            planes = [Repeats(tuple(e for e in shots if e.place[0] == at)) for at in colours]
        else:
            colour = target.channel[0] if key.colours < first.key.colours else None
            planes = [Repeats(tuple(shots), colour)]
        return WeightedFrames(weight, tuple(planes), window)

    def _for_unknown(self, by_value: dict[float, list[Shot]], scale: Scale) -> list[Shot]:
        """Frames of different settings are never averaged, so there must be only one to take."""
        shots = [shot for alike in by_value.values() for shot in alike]
        if scale.tag == "exposure":
            shots = prefer(shots, lambda shot: shot.is_for_flats == self.target.is_flat)
        by_value = by_setting(shots, scale.tag)
        low, high = min(by_value), max(by_value)
        fits = not low or scale.is_near(low, high)
        if self.target.is_flat and scale.tag == "exposure":
            fits = low <= LONGEST_FLAT_SECONDS
        if fits:
            return by_value[low]
        theirs = " to ".join(dict.fromkeys(map(scale.form.format, (low, high))))
        cause = f"its {scale.noun} is unknown, and that of the {self.kind}s {theirs}"
        raise self._refusal(cause, by_value[low][0])

    def _window(self, shot: Shot) -> Window | None:
        target = self.target
        return window_of(shot, target.tags, target.key, target.shape, is_dark=self.is_dark)

    def _sharing(
        self,
        shots: list[Shot],
        noun: str,
        value_of: Callable[[GroupKey], Any],
        written: Callable[[Tags], str],
        agree: Callable[[Any, Any], bool] = lambda ours, theirs: ours == theirs,
    ) -> list[Shot]:
        """Those that agree on a tag, or else those that lack it."""
        if not (ours := value_of(self.target.key)):
            return shots
        same = [e for e in shots if value_of(e.key) and agree(ours, value_of(e.key))]
        return same or self._keep(
            shots,
            lambda shot: not value_of(shot.key),
            lambda shot: (
                f"its {noun} is {written(self.target.tags)!r}, and that of the "
                f"{self.kind} {written(shot.tags)!r}"
            ),
        )

    def _keep(
        self, shots: list[Shot], fits: Callable[[Shot], object], cause: Callable[[Shot], str]
    ) -> list[Shot]:
        if kept := list(filter(fits, shots)):
            return kept
        raise self._refusal(cause(shots[0]), shots[0])

    def _refusal(self, cause: str, nearest: Shot) -> NoEstimateError:
        return NoEstimateError(f"{cause} (the nearest is {nearest.title})")


def _size(shape: tuple[int, ...], key: GroupKey) -> str:
    return f"{shape[1]} × {shape[0]}" + f" ({key.readout})" * bool(key.readout)
