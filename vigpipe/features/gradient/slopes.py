"""The slope of the scene around each pair, which shows whether the pair lies on a shaded surface.

A wall that darkens downwards seldom stays even across, so a pair that happens to agree with the
fit is still suspect if its surroundings do not.
"""

import numpy as np

from vigpipe.optics.arrays import Floats
from vigpipe.optics.compiling import kernel


def gradient(plane: Floats) -> Floats:
    """(axis, row, column): the change for each cell, down and across."""
    slopes = np.empty((2, *plane.shape), np.float32)
    _differentiate(np.ascontiguousarray(plane), slopes)
    return slopes


@kernel
def _differentiate(plane: Floats, slopes: Floats) -> None:
    rows, columns = plane.shape
    for y in range(rows):
        above, below = max(y - 1, 0), min(y + 1, rows - 1)
        for x in range(columns):
            left, right = max(x - 1, 0), min(x + 1, columns - 1)
            slopes[0, y, x] = (plane[below, x] - plane[above, x]) / (below - above)
            slopes[1, y, x] = (plane[y, right] - plane[y, left]) / (right - left)


def typical_slopes(stops: Floats) -> Floats:
    """(near or wide, axis, row, column): medians of the gradient, so that edges drop out."""
    near = _medians(gradient(stops), 1)
    return np.stack([near, _medians(near, 2)])


def _medians(planes: Floats, reach: int) -> Floats:
    """Of three cells across, and then of three down."""
    across, both = np.empty_like(planes), np.empty_like(planes)
    _median_of_three(planes, 0, reach, across)
    _median_of_three(across, reach, 0, both)
    return both


@kernel
def _median_of_three(planes: Floats, down: int, across: int, out: Floats) -> None:
    count, rows, columns = planes.shape
    for index in range(count):
        for y in range(rows):
            above, below = max(y - down, 0), min(y + down, rows - 1)
            for x in range(columns):
                first, middle = planes[index, above, max(x - across, 0)], planes[index, y, x]
                last = planes[index, below, min(x + across, columns - 1)]
                out[index, y, x] = max(min(first, middle), min(max(first, middle), last))
