"""Pairs of cells a few steps apart, and the features that tell how far to trust each pair.

Nearby points of a scene are equally bright on average, so the difference across a pair is the
fall-off's, plus noise. The features are things that a smooth fall-off barely changes.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import njit

from vigpipe.estimators.gradient.cells import Cells
from vigpipe.optics.arrays import Floats, Integers, Mask

DISTANCES = (1, 3, 8)
FEATURE_COUNT = 18


@dataclass(frozen=True, eq=False)
class Layout:
    """Every pair on a grid of one shape, as flat cell indices."""

    shape: tuple[int, int]
    first: Integers
    second: Integers
    runs: tuple[tuple[int, int, slice], ...]
    """The offset down, the offset across, and the pairs that have them, in row order."""

    def differences(self, plane: Floats) -> Floats:
        """Second cell less first, for a plane of (row, column, ...)."""
        cells = plane.reshape(-1, *plane.shape[2:])
        return cells[self.second] - cells[self.first]

    def both(self, mask: Mask) -> Mask:
        return mask.ravel()[self.first] & mask.ravel()[self.second]


@lru_cache(maxsize=32)
def layout_of(shape: tuple[int, int]) -> Layout:
    index = np.arange(shape[0] * shape[1]).reshape(shape)
    firsts, seconds, runs, start = [], [], [], 0
    for down, across in [offset for step in DISTANCES for offset in ((0, step), (step, 0))]:
        if down < shape[0] and across < shape[1]:
            firsts.append(index[: shape[0] - down, : shape[1] - across].ravel())
            seconds.append(index[down:, across:].ravel())
            runs.append((down, across, slice(start, start := start + len(firsts[-1]))))
    return Layout(shape, np.concatenate(firsts), np.concatenate(seconds), tuple(runs))


def pair_features(cells: Cells) -> Floats:
    """(feature, pair) logarithms, in the order of the cells' `Layout`."""
    layout = layout_of(cells.brightness.shape)
    stops, chroma, usable = cells.stops, cells.chroma, cells.usable
    bend = np.where(usable, _bend(stops), 1) + 2e-4
    rough = np.where(usable, cells.roughness, 0.5) + 2e-4
    tint_bend = sum(_bend(plane) for plane in np.moveaxis(chroma, 2, 0)) + 2e-4
    log_bend = _blur(np.log(bend), 2)
    planes = [
        stops,
        bend,
        rough,
        cells.level_step + 1e-4,
        np.exp(log_bend),
        np.exp(_blur(log_bend, 5)),
        np.exp(_blur(np.log(tint_bend), 1)),
        np.abs(chroma) @ np.ones(chroma.shape[2], np.float32) + 0.01,
        np.exp2(np.clip(stops - stops.sum() / max(usable.sum(), 1), -10, 10)),
    ]
    features = np.empty((FEATURE_COUNT, len(layout.first)), np.float32)
    stacked = np.stack(planes, dtype=np.float32)
    colour = np.ascontiguousarray(chroma, np.float32)
    for down, across, pairs in layout.runs:
        _fill(stacked, colour, down, across, pairs.start, features)
    features[-2] = np.e if chroma.any() else 1
    features[-1] = max(layout.shape) / 80
    return np.log(features, out=features)


@njit(cache=True)
def _bend(plane: Floats) -> Floats:
    """The size of the second differences across and down."""
    rows, columns = plane.shape
    bend = np.empty((rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            # An edge cell takes its neighbour's.
            j, i = min(max(y, 1), rows - 2), min(max(x, 1), columns - 2)
            across = (plane[y, i + 1] - plane[y, i]) - (plane[y, i] - plane[y, i - 1])
            down = (plane[j + 1, x] - plane[j, x]) - (plane[j, x] - plane[j - 1, x])
            bend[y, x] = abs(across) + abs(down)
    return bend


def _blur(plane: Floats, reach: int) -> Floats:
    return _box(len(plane), reach) @ plane @ _box(plane.shape[1], reach).T


@lru_cache(maxsize=128)
def _box(count: int, reach: int) -> Floats:
    near = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) <= reach
    return (near / near.sum(axis=1, keepdims=True)).astype(np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def _fill(planes: Floats, chroma: Floats, down: int, across: int, pair: int, out: Floats) -> None:
    stops, bend, rough = planes[0], planes[1], planes[2]
    rows, columns = stops.shape[0] - down, stops.shape[1] - across
    distance, step_y, step_x = down + across, min(down, 1), min(across, 1)
    for y in range(rows):
        for x in range(columns):
            y2, x2 = y + down, x + across
            tint = 0.0
            for channel in range(chroma.shape[2]):
                tint += abs(chroma[y2, x2, channel] - chroma[y, x, channel])
            roughest = bends = 0.0
            for step in range(distance + 1):
                roughest = max(roughest, rough[y + step * step_y, x + step * step_x])
                bends += bend[y + step * step_y, x + step * step_x]
            # How much this pair's difference departs from that of the pairs on either side.
            twist = 0.0
            for side in (-1, 1):
                near_y = min(max(y + side * step_x, 0), rows - 1)
                near_x = min(max(x + side * step_y, 0), columns - 1)
                beside = stops[near_y + down, near_x + across] - stops[near_y, near_x]
                twist += abs(stops[y2, x2] - stops[y, x] - beside)
            # Rounding gives equal values equal tints, which would favour pairs with no difference.
            out[0, pair] = max(tint, planes[3, y, x] + planes[3, y2, x2]) + 2e-4
            out[1, pair] = twist + 2e-4
            out[2, pair] = roughest
            out[3, pair] = bends / (distance + 1)
            out[4, pair] = min(rough[y, x], rough[y2, x2])
            out[5, pair] = max(rough[y, x], rough[y2, x2])
            out[6, pair] = min(bend[y, x], bend[y2, x2])
            out[7, pair] = max(bend[y, x], bend[y2, x2])
            for plane in range(3, 9):
                out[5 + plane, pair] = (planes[plane, y, x] + planes[plane, y2, x2]) / 2
            out[14, pair] = distance
            out[15, pair] = 1 + step_y
            pair += 1
