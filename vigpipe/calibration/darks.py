"""Dark frames: what the sensor reads with no light, which is taken off before any gain."""

from collections.abc import Iterator

import numpy as np

from vigpipe.calibration.frames import Frames
from vigpipe.calibration.selection import Repeats, Selection
from vigpipe.calibration.stacking import combine
from vigpipe.errors import NoEstimateError
from vigpipe.optics.arrays import Floats, Pixels, with_channels
from vigpipe.optics.transfer import Encoding

MOST_APART = 0.1
"""Of their level. Repeats of one dark lie closer; other gains, exposures or channels may not."""
MOST_UNDER_DARK = 0.5
"""The share of a frame that may lie well under its dark. Noise alone puts next to none there."""


def dark_frame(selection: Selection, dtype: str) -> Floats:
    """(y, x) or (y, x, channel), in the stored levels of images of `dtype`.

    Raises `NoEstimateError` if the frames to be averaged are not of one kind.
    """
    frames = selection.frames
    dark = sum(
        np.float32(weight)
        * window.cut(np.dstack([frames.combined(_mean, each) for each in planes]))
        for weight, planes, window in selection.parts
    )
    assert isinstance(dark, np.ndarray)
    if selection.shots[0].path.lower().endswith(".npy") and "int" in dtype and dark.max() < 1:
        dark *= np.iinfo(dtype).max  # CellProfiler scales intensities to 0 to 1
    return dark[..., 0] if dark.shape[2] == 1 else dark


def _mean(frames: Frames, repeats: Repeats) -> Floats:
    levels = []

    def planes() -> Iterator[Floats]:
        for shot, pixels in frames.read(repeats.shots):
            values = repeats.of(pixels)[..., : shot.frame.colours].astype(np.float32)
            if not np.isfinite(values).all():
                raise frames.error(shot, "a dark frame cannot hold NaN or infinity")
            levels.append(float(values.mean()))
            yield values

    dark = combine(planes())
    apart = np.abs(np.array(levels) - dark.mean())
    if np.mean(apart > MOST_APART * abs(dark.mean()) + 1) > 0.3:
        low, high = (repeats.shots[at].title for at in (np.argmin(levels), np.argmax(levels)))
        raise NoEstimateError(
            f"the {len(levels)} dark frames are not of one setting, nor one for each channel: "
            f"their levels run from {min(levels):.4g} in {low} to {max(levels):.4g} in {high}"
        )
    return dark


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
