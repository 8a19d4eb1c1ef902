"""What a group's images have in common, before and after correction."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.optics.arrays import Floats
from vigpipe.report.samples import Correction


def alike(images: Sequence[Cells]) -> list[Cells]:
    """Those with the commonest grid. Small copies of a frame have fewer cells."""
    shapes = Counter(each.brightness.shape for each in images)
    commonest = [shape for shape, _ in shapes.most_common(1)]
    return [each for each in images if each.brightness.shape in commonest]


def median_image(images: Sequence[Cells], correction: Correction) -> tuple[Floats, Floats]:
    """Darkness in stops, zero after a perfect correction. NaN where no image is usable.

    The median is of the steps between neighbouring cells, which are then summed up again.
    That drops exposure and the edges of objects, which a median of a few images would keep.
    """
    shape = images[0].brightness.shape
    light = np.array([np.where(each.usable, each.brightness, np.nan) for each in images])
    light -= correction.dark_light
    if tone := correction.profile.vignetting.tone:
        light = tone.undo(light)
    with np.errstate(invalid="ignore", divide="ignore"):
        before = -np.log2(light)
        after = -np.log2(light - correction.stray_light(shape))
        after -= correction.stops(shape).mean(axis=2)
        removed = finite_median(before - after)
        steps = (np.nan_to_num(finite_median(np.diff(after, axis=axis))) for axis in (1, 2))
        left = np.where(np.isfinite(removed), _integrate(*steps), np.nan)
    left -= finite_median(left.ravel())
    return left + removed, left


def _integrate(down: Floats, across: Floats) -> Floats:
    """The surface whose steps come closest to these: Poisson's equation, solved in cosines."""
    slope_change = np.diff(down, axis=0, prepend=0, append=0)
    slope_change += np.diff(across, axis=1, prepend=0, append=0)
    (rows, row_rates), (columns, column_rates) = map(_cosines, slope_change.shape)
    rates = row_rates[:, None] + column_rates
    rates[0, 0] = np.inf  # steps say nothing of the mean
    return rows.T @ (rows @ slope_change @ columns.T / rates) @ columns


def _cosines(count: int) -> tuple[Floats, Floats]:
    """Orthonormal rows, and the factor by which a second difference scales each."""
    frequencies = np.pi * np.arange(count) / count
    waves = np.cos(frequencies[:, None] * (np.arange(count) + 0.5))
    return waves / np.linalg.norm(waves, axis=1, keepdims=True), 2 * np.cos(frequencies) - 2


def finite_median(values: Floats) -> Floats:
    """Along the first axis. `np.nanmedian` is many times slower, and warns of empty cells."""
    finite = np.isfinite(values)
    ordered, count = np.sort(np.where(finite, values, np.nan), axis=0), finite.sum(axis=0)
    middle = np.array([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)
