"""From a picture of even light to V at every pixel: made linear, mended and scaled to its peak."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vigpipe.errors import VigpipeError
from vigpipe.optics.arrays import Floats, Mask, Pixels, with_channels
from vigpipe.optics.saturation import ceiling_of
from vigpipe.optics.transfer import Encoding

HOT_PIXEL = 1.05
"""A pixel this many times as bright as all but a thousandth of the rest is not the peak."""
MOST_BLOWN = 0.2
"""A made flat touches the white level at its peak; a blown one lies on it."""
UNLIT = 1 / 64
"""Of the peak. Six stops down is past any lens's fall-off: it is a black edge or a dead patch."""
MOST_UNLIT = 2 / 3
"""A fisheye's circle in a 16:9 frame leaves 56% unlit."""
DEFECT = 2.0
"""A pixel this many times darker or brighter than both neighbours is faulty. Dust is blurred."""
OUTLINE_BLOCKS, OUTLINE_FLOOR = 8, 1 / 16
PEAK_BLOCKS, NOISE_ROOM = 12, 4
"""Along a side; and in median steps between neighbours. By judgement."""
NEAR_FULL_SCALE = 0.985
"""Takes in a sensor's 16200, and leaves out a made flat's 1000, 4000 and 64000."""


def to_light(pixels: Pixels, encoding: Encoding, dark: Floats | None = None) -> Floats:
    """(y, x, channel) with a mean of 1, so that repeats combine. Zero where there is no reading."""
    if pixels.ndim not in (2, 3) or not pixels.size or pixels.dtype.kind not in "uif":
        raise VigpipeError(f"a flat field is one image, not {pixels.dtype} of shape {pixels.shape}")
    stored = with_channels(pixels)[..., : -1 if encoding.alpha and pixels.ndim == 3 else None]
    is_reading = np.isfinite(stored) & ~np.isin(stored, encoding.no_data)
    if pixels.dtype.kind != "f":
        blown = (is_reading & (stored >= _blown_level(pixels, encoding))).any(axis=2).mean()
        if blown > MOST_BLOWN:
            raise VigpipeError(f"{blown:.0%} of the flat field is blown; take it with less light")
    elif _is_gain_map(stored):
        raise VigpipeError("it rises from 1 in its middle, as a gain does; pass 1 over it")
    values = np.where(is_reading, stored, 0).astype(np.float32)
    if dark is not None:
        values = values - with_channels(dark) + np.float32(encoding.black_level)
    try:
        light = encoding.light(values, pixels.dtype).astype(np.float32, copy=False)
    except ValueError as error:
        raise VigpipeError(f"in the flat field, {error}") from None
    light = np.where(is_reading, np.maximum(light, 0), 0)
    means = light.mean(axis=(0, 1), dtype=np.float64).astype(np.float32)
    return light / np.where(means > 0, means, 1)


def fill_defects(light: Floats, step: int = 1) -> int:
    """Give dead, hot and unlit pixels their neighbours' values, in place. Returns how many.

    `step` is 2 for a Bayer mosaic, whose colours are each taken alone.
    """
    filled = np.zeros(light.shape[:2], bool)
    for y, x, channel in np.ndindex(step, step, light.shape[2]):
        filled[y::step, x::step] |= _fill_plane(light[y::step, x::step, channel])
    return int(filled.sum())


def normalised(light: Floats, step: int = 1) -> Floats:
    """With each channel scaled to its own peak, so that the light's colour tints nothing.

    So is each colour of a Bayer mosaic.

    >>> normalised(np.array([[[200.0], [400.0]]])).tolist()
    [[[0.5], [1.0]]]
    """
    light = light.copy()
    for channel in np.moveaxis(light, 2, 0):
        if step > 1:
            _balance([channel[y::step, x::step] for y, x in np.ndindex(step, step)])
        ceiling = HOT_PIXEL * min(np.quantile(channel, 0.999), _top_without_specks(channel))
        channel[:] = np.minimum(channel / channel.max(where=channel <= ceiling, initial=0), 1)
    return light


def outline(light: Floats) -> Floats:
    """The stops of light in a few blocks, which noise and dust do not move."""
    means = _by_block(np.mean, light.mean(axis=2), OUTLINE_BLOCKS)
    return np.log2(np.maximum(means, OUTLINE_FLOOR))


def _by_block(average: Callable[[Floats], Any], plane: Floats, count: int) -> Floats:
    rows = np.array_split(plane, min(count, plane.shape[0]))
    blocks = [np.array_split(row, min(count, row.shape[1]), axis=1) for row in rows]
    return np.array([[average(block) for block in row] for row in blocks])


def _top_without_specks(light: Floats) -> float:
    """The brightest block's median, with room for noise and a steep peak, but not for debris."""
    noise = np.median(np.abs(np.diff(light.ravel()))) if light.size > 1 else 0
    around = np.sort(_by_block(np.median, light, PEAK_BLOCKS), axis=None)[-9:]
    return float(around[-1] + np.ptp(around) + NOISE_ROOM * noise)


def _blown_level(pixels: Pixels, encoding: Encoding) -> float:
    """A made flat may have a plateau anywhere, but a sensor's is just under a power of two."""
    level = ceiling_of(pixels, encoding).saturation
    is_sensors = level > 0 and level / 2 ** np.ceil(np.log2(level + 1)) > NEAR_FULL_SCALE
    return min(level if is_sensors else np.inf, encoding.white(pixels.dtype))


def _is_gain_map(stored: Floats) -> bool:
    corners = stored[np.ix_([0, -1], [0, -1])]
    middle = stored[len(stored) // 2, stored.shape[1] // 2]
    return bool((np.abs(middle - 1) < 0.05).all() and (corners > 1.1 * middle).all())


def _unlit_level(light: Floats) -> float:
    """With no black level known, black edges lie at the camera's offset, below a gap."""
    peak = float(np.quantile(light, 0.99))
    counts = np.histogram(light, peak * UNLIT * 2.0 ** np.arange(5))[0]
    below_gap = np.flatnonzero(counts[1:] < counts[:-1] / 10)
    return peak * UNLIT * 2.0 ** max(below_gap + 1, default=0)


def _balance(colours: list[Floats]) -> None:
    """Scale a mosaic's colours, in place, to agree where the light is brightest."""
    height, width = colours[-1].shape
    cells = np.array([each[:height, :width] for each in colours])
    brightness = cells.prod(axis=0)
    levels = cells[:, brightness >= np.quantile(brightness, 0.95)].mean(axis=1)
    for colour, level in zip(colours, levels, strict=True):
        colour /= level


def _fill_plane(light: Floats) -> Mask:
    """Give dead, hot and unlit pixels the nearest sound value, in place. Returns where."""
    bad = light <= _unlit_level(light)
    if bad.mean() > MOST_UNLIT:
        raise VigpipeError(
            f"the flat field cannot be divided by: {bad.mean():.0%} of its pixels are black, NaN, "
            "or at or below the black level"
        )
    # Along each axis apart, so that a whole dead row or column is found too.
    for values, found in (light, bad), (light.T, bad.T):
        if len(values) >= 3:
            padded = np.pad(values, ((1, 1), (0, 0)), "reflect")
            found |= DEFECT * values < np.minimum(padded[:-2], padded[2:])
            found |= values > DEFECT * np.maximum(padded[:-2], padded[2:]).clip(
                np.median(light[::4])
            )
    if bad.all():
        raise VigpipeError("the flat field is all noise; take it with more light")
    if bad.any():
        from scipy.ndimage import distance_transform_edt  # slow to load, and seldom needed

        nearest = distance_transform_edt(bad, return_distances=False, return_indices=True)
        light[bad] = light[nearest[0][bad], nearest[1][bad]]
    return bad
