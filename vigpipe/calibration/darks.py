"""Dark frames: what the sensor reads with no light, which is taken off before any gain."""

import hashlib
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from vigpipe.calibration.frames import Calibration, Shot, identity
from vigpipe.config import Settings
from vigpipe.errors import NoEstimateError
from vigpipe.exchange.stacking import combine
from vigpipe.optics.arrays import Floats, Pixels, with_channels
from vigpipe.optics.transfer import Encoding
from vigpipe.state.cache import Cache, load, save
from vigpipe.state.groups import ImageGroup
from vigpipe.state.workspace import Workspace, digest

FOLDER = "darks"
MOST_APART = 0.1
"""Of their level. Repeats of one dark lie closer; other gains, exposures or channels may not."""
MOST_UNDER_DARK = 0.5
"""The share of a frame that may lie well under its dark. Noise alone puts next to none there."""


@dataclass(frozen=True)
class Darks:
    calibration: Calibration
    _combined: dict[object, Floats] = field(default_factory=dict)

    @classmethod
    def open(cls, settings: Settings) -> "Darks":
        return cls(Calibration.open("dark frame", str(settings.darks), settings))

    def for_group(self, group: ImageGroup) -> Floats:
        """In stored levels. Raises `NoEstimateError` if no dark suits the group."""
        first = self.calibration.shots[0].frame
        shots = [each for each in self.calibration.shots if each.frame.shape[:2] == group.shape]
        if not shots:
            raise NoEstimateError(
                f"it is {group.shape[1]} × {group.shape[0]} pixels, and the dark frame "
                f"{first.shape[1]} × {first.shape[0]}"
            )
        # A mean of darks is often kept as floats, and a float frame may be in any levels.
        dtype = group.key.dtype
        alike = [
            each for each in shots if each.key.dtype == dtype or "float" in each.key.dtype + dtype
        ]
        if not alike:
            raise NoEstimateError(f"it is {dtype}, and the dark frame {shots[0].key.dtype}")
        choice = self.calibration.choose(alike, group, ["camera"])
        key = identity(choice)
        if key not in self._combined:
            dark = np.dstack([self._combine(shots) for shots in choice])
            self._combined[key] = dark[..., 0] if dark.shape[2] == 1 else dark
        return self._combined[key]

    def _combine(self, shots: list[Shot]) -> Floats:
        levels = []

        def frames() -> Iterator[Floats]:
            for shot, pixels in self.calibration.read(shots):
                values = with_channels(pixels)[..., : shot.frame.colours].astype(np.float32)
                if not np.isfinite(values).all():
                    raise self.calibration.error(shot, "a dark frame cannot hold NaN or infinity")
                levels.append(float(values.mean()))
                yield values

        dark = combine(frames())
        apart = np.abs(np.array(levels) - dark.mean())
        if np.mean(apart > MOST_APART * abs(dark.mean()) + 1) > 0.3:
            raise NoEstimateError(
                f"the {len(shots)} dark frames are not of one setting, nor one for each channel: "
                f"their levels run from {min(levels):.4g} to {max(levels):.4g}"
            )
        return dark


def give_darks(
    settings: Settings, workspace: Workspace, cache: Cache, groups: Iterable[ImageGroup]
) -> None:
    """Set each group's dark frame and black level, or the reason why it has none."""
    darks, by_name = Darks.open(settings), {}
    for group in groups:
        try:
            dark = darks.for_group(group)
            level = float(f"{np.median(dark):.7g}")
            if level >= group.encoding.white(group.key.dtype) and "float" not in group.key.dtype:
                raise NoEstimateError("the dark frame is as bright as the white level")
        except NoEstimateError as refusal:
            group.refusal = f"the dark frame does not fit: {refusal} ({darks.calibration.name})"
            continue
        file = io.BytesIO()
        np.save(file, dark.astype("<f4"))
        group.dark = hashlib.sha256(file.getbuffer()).hexdigest()[:16] + ".npy"
        group.encoding, group.black_level_known = replace(group.encoding, black_level=level), True
        group.sample = [
            each._replace(statistics=digest(each.statistics, group.dark) + ".npz")
            for each in group.sample
        ]
        by_name[group.dark] = dark
    for name in sorted(cache.missing(FOLDER, by_name)):
        save(workspace, f"{FOLDER}/{name}", by_name[name].astype("<f4"))


@lru_cache(maxsize=8)
def load_dark(workspace: Workspace, name: str) -> Floats:
    return load(workspace, f"{FOLDER}/{name}")


def levelled(pixels: Pixels, dark: Floats, encoding: Encoding, name: str) -> Pixels:
    """A copy to measure, with an even black level in place of the dark frame's pattern.

    Raises `ValueError` if the dark frame, which is called `name`, cannot be this frame's.
    """
    if pixels.shape[:2] != dark.shape[:2]:
        raise ValueError(
            f"the dark frame does not fit: it is {pixels.shape[1]} × {pixels.shape[0]} pixels, and "
            f"the dark frame {dark.shape[1]} × {dark.shape[0]} ({name})"
        )
    result = with_channels(pixels.copy())
    stored = result[..., : result.shape[2] - encoding.alpha]
    light = stored - with_channels(dark)
    _check_above(light, encoding, name)
    values, sound = light + np.float32(encoding.black_level), ~np.isin(stored, encoding.no_data)
    if pixels.dtype.kind != "f":
        white = encoding.white(pixels.dtype)
        values = np.clip(np.rint(values), np.iinfo(pixels.dtype).min, white)
        sound &= stored < white
    np.copyto(stored, values, casting="unsafe", where=sound)
    return result.reshape(pixels.shape)


def _check_above(light: Floats, encoding: Encoding, name: str) -> None:
    """A frame cannot hold less than no light: the dark is of another gain, or is not dark."""
    sparse = light[::4, ::4]
    noise = np.nanmedian(np.abs(np.diff(sparse, axis=1))) if sparse.shape[1] > 1 else 0
    margin = 3 * noise + MOST_APART * abs(encoding.black_level)
    if not encoding.no_data and (share := np.mean(sparse < -margin)) > MOST_UNDER_DARK:
        raise ValueError(
            f"the dark frame does not fit: {share:.0%} of the image is darker than it ({name})"
        )
