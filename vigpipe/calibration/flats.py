"""Flat fields that the user gave: those that suit a group, combined into its fall-off."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from vigpipe.calibration.darks import Darks
from vigpipe.calibration.frames import Calibration, Choice, Shot, identity
from vigpipe.config import Settings
from vigpipe.errors import NoEstimateError, VigpipeError
from vigpipe.exchange import flat
from vigpipe.exchange.stacking import combine
from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.falloff import Flat
from vigpipe.pipeline.grouping import Grouper
from vigpipe.state.groups import ImageGroup
from vigpipe.state.summary import counted

MOST_APART_STOPS = 0.1
"""Root mean square. Repeats of one flat lie closer, and two channels' flats often do not."""
MOST_APART_IF_CHANNELS = 0.03
"""The same for unnamed flats that are about as many as the channels, and so may be theirs."""
NORMALISED_UNDER = 16
"""A float flat under this has been worked out already. Others are means in the camera's levels."""


@dataclass(frozen=True)
class Flats:
    calibration: Calibration
    settings: Settings
    darks: Darks | None
    _combined: dict[object, tuple[Flat, str]] = field(default_factory=dict)
    _lost_a_dark: set[Shot] = field(default_factory=set)
    """Float frames that were taken for means of raw ones."""

    @classmethod
    def open(cls, settings: Settings) -> "Flats":
        """Raises `VigpipeError` if they cannot be used at all."""
        calibration = Calibration.open("flat field", str(settings.profiles), settings)
        flats = cls(calibration, settings, Darks.open(settings) if settings.darks else None)
        if len(calibration.shots) == 1 and not flats.darks:
            flats._flat([calibration.shots], None)  # to refuse a bad one before the run begins
        return flats

    def for_group(self, group: ImageGroup) -> tuple[Flat, str]:
        """The fall-off and its origin. Raises `NoEstimateError` if no flat suits the group."""
        key, shots = group.key, self.calibration.shots
        of_size = [each for each in shots if each.frame.shape[:2] == group.shape]
        if not key.is_untagged:  # a camera's frames may have been resized
            of_size = of_size or [each for each in shots if each.key.aspect == key.aspect]
        try:
            if not of_size:
                height, width = shots[0].frame.shape[:2]
                raise NoEstimateError(
                    f"it is {group.shape[1]} × {group.shape[0]} pixels, and the flat field "
                    f"{width} × {height}"
                )
            of_size = [
                each for each in of_size if each.frame.shape[:2] == of_size[0].frame.shape[:2]
            ]
            settings = "camera", "lens", "focal_length", "aperture"
            return self._flat(self.calibration.choose(of_size, group, settings), group)
        except NoEstimateError as refusal:
            raise NoEstimateError(f"{refusal} ({self.calibration.name})") from None

    def remarks(self, group: ImageGroup) -> list[str]:
        if self._lost_a_dark:
            return [
                "The flat field is in floats, and in the camera's levels, so the dark frame was "
                "taken off it. If it had been already, divide it by its peak."
            ]
        # 16-bit cameras add an offset of a hundred levels or more.
        is_raw = any(shot.frame.dtype == "uint16" for shot in self.calibration.shots)
        if not is_raw or group.is_picture or group.black_level_known:
            return []
        return [
            "No dark level is known, and a camera's offset makes a flat field look weaker than it "
            "is. Give `darks`, or `black_level`, which may be 0."
        ]

    def _flat(self, choice: Choice, group: ImageGroup | None) -> tuple[Flat, str]:
        dark = self.darks.for_group(group) if self.darks and group else None
        channels = group.channel[1] if group and not choice[0][0].key.band else 1
        may_be_channels = channels > 1 and len(choice[0]) <= channels + 1
        most_apart = MOST_APART_IF_CHANNELS if may_be_channels else MOST_APART_STOPS
        key = identity(choice), id(dark), most_apart
        if key not in self._combined:
            darks = [dark] * len(choice)
            if dark is not None and dark.ndim == 3 and len(choice) > 1:
                darks = list(np.moveaxis(dark, 2, 0))
            pairs = zip(choice, darks, strict=True)
            light = np.dstack([self._light(*each, most_apart) for each in pairs])
            try:
                falloff, filled = flat.from_light(light)
            except VigpipeError as error:
                raise self.calibration.error(choice[0][0], error) from None
            words = [
                f"flat field: {self.calibration.name}",
                f"{len(choice[0])} frames combined" * (len(choice[0]) > 1),
                f"{counted(filled, 'dead or unlit pixel')} filled in" * bool(filled),
            ]
            self._combined[key] = falloff, ", ".join(filter(None, words))
        return self._combined[key]

    def _light(self, shots: list[Shot], dark: Floats | None, most_apart: float) -> Floats:
        outlines = []

        def lights() -> Iterator[Floats]:
            for shot, pixels in self.calibration.read(shots):
                light = self._light_of(shot, pixels, dark)
                outlines.append(flat.outline(light))
                yield light

        combined = combine(lights())
        apart = np.std(np.array(outlines) - flat.outline(combined), axis=(1, 2))
        # The combination leaves out a few odd frames, but not a second kind.
        if np.mean(apart > most_apart / 2) > 0.3 and apart.max() > most_apart:
            odd = shots[int(apart.argmax())]
            raise NoEstimateError(
                f"the flat field's {len(shots)} frames are not of one light path, nor one for each "
                f"channel: plane {odd.index + 1} of {odd.item.entry.path} is {apart.max():.2f} "
                "stops from their mean; name each for its channel"
            )
        return combined

    def _light_of(self, shot: Shot, pixels: Pixels, dark: Floats | None) -> Floats:
        is_float = pixels.dtype.kind == "f"
        encoding = Grouper(Settings() if is_float else self.settings, None).encoding(shot.frame)
        if is_float and dark is not None:
            is_mean = np.nanmedian(pixels) > max(NORMALISED_UNDER, dark.mean())
            dark = dark if is_mean and dark.shape[:2] == pixels.shape[:2] else None
            if dark is not None:
                self._lost_a_dark.add(shot)
        if dark is not None and dark.shape[:2] != pixels.shape[:2]:
            raise NoEstimateError("the flat field is not of the dark frame's size")
        try:
            return flat.to_light(pixels, encoding, dark)
        except VigpipeError as error:
            raise self.calibration.error(shot, error) from None
