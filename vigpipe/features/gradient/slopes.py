"""The slope of the scene around each pair, which shows whether the pair lies on a shaded surface.

A wall that darkens downwards seldom stays even across, so a pair that happens to agree with the
fit is still suspect if its surroundings do not.
"""

import numpy as np
from numba import njit

from vigpipe.optics.arrays import Floats


@njit(cache=True, nogil=True)
def gradient(plane: Floats) -> Floats:
    """(axis, row, column): the change for each cell, down and across."""
    rows, columns = plane.shape
    slopes = np.empty((2, rows, columns), np.float32)
    for y in range(rows):
        above, below = max(y - 1, 0), min(y + 1, rows - 1)
        for x in range(columns):
            left, right = max(x - 1, 0), min(x + 1, columns - 1)
            slopes[0, y, x] = (plane[below, x] - plane[above, x]) / (below - above)
            slopes[1, y, x] = (plane[y, right] - plane[y, left]) / (right - left)
    return slopes


def typical_slopes(stops: Floats) -> Floats:
    """(near or wide, axis, row, column): medians of the gradient, so that edges drop out."""
    near = _medians(gradient(stops), 1)
    return np.stack([near, _medians(near, 2)])


@njit(cache=True, nogil=True)
def _medians(planes: Floats, reach: int) -> Floats:
    """Of three cells across, and then of three down."""
    rows, columns = planes.shape[1:]
    across, both = np.empty_like(planes), np.empty_like(planes)
    for index, plane in enumerate(planes):
        for y in range(rows):
            for x in range(columns):
                left, right = plane[y, max(x - reach, 0)], plane[y, min(x + reach, columns - 1)]
                across[index, y, x] = _middle(left, plane[y, x], right)
        for y in range(rows):
            above, below = across[index, max(y - reach, 0)], across[index, min(y + reach, rows - 1)]
            for x in range(columns):
                both[index, y, x] = _middle(above[x], across[index, y, x], below[x])
    return both


@njit(cache=True, nogil=True)
def _middle(first: float, second: float, third: float) -> float:
    return max(min(first, second), min(max(first, second), third))
