"""Reduce a thumbnail to a coarse grid of cells: all that is kept of an image."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.optics.arrays import Floats, Integers, Mask
from vigpipe.optics.compiling import kernel
from vigpipe.optics.geometry import Grid
from vigpipe.optics.thumbnail import Thumbnail
from vigpipe.optics.transfer import LINEAR

CELLS_ACROSS = 80
SMALLEST_CELL_PX = 3
FEWEST_CELLS = 6
"""Along the short side, and twice as many along the long one."""
FEWEST_USABLE = 0.02


@dataclass(frozen=True, eq=False)
class Cells:
    """Float32 planes of (row, column). A cell that was not measured has a brightness of zero."""

    brightness: Floats
    """Mean linear light. In linear data, a cell that is no brighter than black is negative."""
    chroma: Floats
    """(row, column, channel): each channel's stops above the brightness."""
    roughness: Floats
    """Scatter about the best plane, over the brightness. Fall-off does not change it."""
    level_step: Floats
    """The light that one stored level spans, over the brightness."""
    contrast: Floats
    """The brightest pixel's light less the darkest's. A dark level does not change it."""

    @property
    def usable(self) -> Mask:
        return self.brightness > 0

    @property
    def stops(self) -> Floats:
        """Darkness in stops, so that fall-off adds to it. Zero where not usable."""
        return -np.log2(np.where(self.usable, self.brightness, 1))

    def grid(self, aspect: float) -> Grid:
        return Grid.of_pixels(self.brightness.shape, aspect)

    def less(self, added: Floats | np.float32) -> "Cells":
        """Without some light that did not come through the lens."""
        light = self.brightness - added
        usable = (self.brightness != 0) & (light > 0.02 * np.abs(self.brightness))
        growth = np.where(usable, np.abs(self.brightness) / np.where(usable, light, 1), 0)
        return replace(
            self,
            brightness=np.where(usable, light, 0),
            roughness=self.roughness * growth,
            level_step=self.level_step * growth,
        )


def measure_cells(thumbnail: Thumbnail, across: int = CELLS_ACROSS) -> Cells:
    """Raises `NoEstimateError` for an image that can say nothing of its fall-off."""
    height, width, channels = thumbnail.light.shape
    long_side = max(height, width)
    across = min(across, long_side // SMALLEST_CELL_PX)
    size = long_side // max(across, 1)
    counts = [round(across * side / long_side) for side in (height, width)]
    if min(counts) < FEWEST_CELLS or max(counts) < 2 * FEWEST_CELLS:
        raise NoEstimateError("too small to measure")
    means = np.zeros((*counts, channels), np.float32)
    scatter, contrast = np.zeros((2, *counts), np.float32)
    corners = _starts(height, counts[0], size), _starts(width, counts[1], size)
    whole = np.ones(counts, bool)
    _summarise(thumbnail.light, thumbnail.usable, *corners, size, means, scatter, contrast, whole)

    brightness = means @ np.full(channels, 1 / channels, np.float32)
    step = thumbnail.level_step(brightness).astype(np.float32)
    usable = (brightness > np.maximum(step, 1e-30)) & np.isfinite(scatter + brightness)
    _check_usable(thumbnail, usable, brightness, contrast)
    measured = usable
    if thumbnail.encoding.curve == LINEAR:  # the true dark level may lie lower still
        measured = whole & np.isfinite(scatter + brightness)
        just_below = -(scatter + step) / 100 - 1e-30
        brightness = np.where(usable, brightness, np.minimum(brightness, just_below))
    divisor = np.where(measured, np.abs(brightness), np.inf)
    return Cells(
        brightness=np.where(measured, brightness, 0),
        chroma=np.log2(np.clip(means / divisor[..., None], 0.02, 50)) * usable[..., None],
        roughness=np.where(measured, scatter, 0) / divisor,
        level_step=np.where(measured, step, 0) / divisor,
        contrast=np.where(np.isfinite(contrast), contrast, 0),
    )


@lru_cache(maxsize=64)
def _starts(side: int, count: int, size: int) -> Integers:
    middles = (np.arange(count) + 0.5) * side / count
    return np.clip(np.round(middles - size / 2), 0, side - size).astype(np.uint32)


def _check_usable(thumbnail: Thumbnail, usable: Mask, brightness: Floats, contrast: Floats) -> None:
    if usable.mean() < FEWEST_USABLE or usable.sum() < FEWEST_CELLS**2 / 2:
        if thumbnail.valid.mean() < 0.5:
            raise NoEstimateError("nearly all transparent or not finite")
        blown = thumbnail.clipped.mean() > 0.3
        raise NoEstimateError("nearly all white" if blown else "nearly all black")
    if not contrast[usable].any() and np.ptp(brightness[usable]) == 0:
        raise NoEstimateError("the same value everywhere")


@kernel
def _summarise(
    light: Floats,
    usable: Mask,
    tops: Integers,
    lefts: Integers,
    size: int,
    means: Floats,
    scatter: Floats,
    contrast: Floats,
    is_whole: Mask,
) -> None:
    channels, area, middle = light.shape[2], size * size, (size - 1) / 2
    moment = area * (area - 1) / 12
    for row, top in enumerate(tops):
        for column, left in enumerate(lefts):
            total = squares = along_x = along_y = 0.0
            darkest, brightest, whole = np.inf, -np.inf, True
            for y in range(size):
                for x in range(size):
                    whole &= usable[top + y, left + x]
                    value = 0.0
                    for channel in range(channels):
                        value += light[top + y, left + x, channel]
                        means[row, column, channel] += light[top + y, left + x, channel]
                    total += value
                    squares += value * value
                    along_x += value * (x - middle)
                    along_y += value * (y - middle)
                    darkest, brightest = min(darkest, value), max(brightest, value)
            for channel in range(channels):
                means[row, column, channel] *= whole / area
            left_over = squares - total * total / area - (along_x**2 + along_y**2) / moment
            scatter[row, column] = np.sqrt(max(left_over, 0.0) / (area - 3)) / channels
            contrast[row, column] = (brightest - darkest) * whole / channels
            is_whole[row, column] = whole
