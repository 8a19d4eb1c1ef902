"""What every published method first asks of a thumbnail: is there a picture, and how bright?"""

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.thumbnail import Thumbnail

LEAST_SIDE_PX = 32
LEAST_USABLE_SHARE = 0.05
DARKEST = 1 / 512
"""Of the brightest light. Logarithms are held here, as rounding and noise rule below."""


def relative_light(thumbnail: Thumbnail) -> Floats:
    """(y, x, channel) light from 0 to 1, the picture's brightest, whatever the exposure or dtype.

    Raises `NoEstimateError` for a picture that is tiny, blown, missing, black or constant.
    """
    height, width = thumbnail.valid.shape
    if min(height, width) < LEAST_SIDE_PX:
        raise NoEstimateError(
            f"the image is too small or too narrow: {width} × {height} px as measured, "
            f"and each side needs {LEAST_SIDE_PX}"
        )
    if thumbnail.valid.mean() < LEAST_USABLE_SHARE:
        raise NoEstimateError("nearly all of the image is transparent, border or not a number")
    usable = thumbnail.usable
    if usable.mean() < LEAST_USABLE_SHARE:
        raise NoEstimateError("nearly all of the image is blown to white")
    peaks = brightest_channel(thumbnail.light)[usable]
    # Not the very maximum, which may be a hot pixel.
    brightest = np.quantile(peaks[:: 1 + len(peaks) // 50_000], 0.9999)
    if brightest <= 0 or np.mean(peaks > DARKEST * brightest) < LEAST_USABLE_SHARE:
        raise NoEstimateError("nearly all of the image is black")
    if brightest - peaks.min() < 1e-5 * brightest:
        raise NoEstimateError("the image is constant")
    return np.clip(thumbnail.light, 0, brightest) / np.float32(brightest)


def brightest_channel(light: Floats) -> Floats:
    return np.maximum.reduce(np.ascontiguousarray(np.moveaxis(light, 2, 0)))


def luminance(light: Floats) -> Floats:
    """The mean of the channels, which need not be red, green and blue."""
    return light @ np.full(light.shape[2], 1 / light.shape[2], light.dtype)


def cell_means(plane: Floats, usable: Mask, shape: tuple[int, int]) -> tuple[Floats, Mask]:
    """The mean of the usable pixels in cells that tile the frame, and the cells with enough."""
    rows, columns = map(_overlaps, shape, plane.shape)
    share = rows @ usable.astype(np.float32) @ columns.T
    total = rows @ np.where(usable, plane, 0) @ columns.T
    return total / np.maximum(share, 1e-6), share > 0.75


def _overlaps(cells: int, pixels: int) -> Floats:
    """(cell, pixel): the share of each cell that each pixel covers."""
    edges = np.linspace(0, pixels, cells + 1)[:, None]
    covered = np.clip(edges - np.arange(pixels), 0, 1)
    return (np.diff(covered, axis=0) * (cells / pixels)).astype(np.float32)
