"""Pairs of cells a few steps apart, and the features that tell how far to trust each pair.

Nearby points of a scene are equally bright on average, so the difference across a pair is the
fall-off's, plus noise. The features are things that a smooth fall-off barely changes, such as
texture, colour and the place in the frame.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.slopes import gradient
from vigpipe.optics.arrays import Floats, Integers, Mask
from vigpipe.optics.compiling import kernel
from vigpipe.optics.geometry import Grid, radius

DISTANCES = (1, 3, 8)
OWN_FEATURES = 10
"""Of the pair itself. The others are means of its two cells' surroundings."""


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
        steps = [plane[y:, x:] - plane[: -y or None, : -x or None] for y, x, _ in self.runs]
        return np.concatenate([each.reshape(-1, *plane.shape[2:]) for each in steps])

    def both(self, mask: Mask) -> Mask:
        both = [mask[y:, x:] & mask[: -y or None, : -x or None] for y, x, _ in self.runs]
        return np.concatenate(both, axis=None)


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


def pair_features(cells: Cells, slopes: Floats) -> Floats:
    """(feature, pair), in the order of the cells' `Layout`. `slopes` are their `typical_slopes`."""
    layout, stops, usable = layout_of(cells.brightness.shape), cells.stops, cells.usable
    bend = np.where(usable, _bend(stops), 1) + 2e-4
    rough = np.where(usable, cells.roughness, 0.5) + 2e-4
    planes = np.stack([stops, bend, rough, cells.level_step + 1e-4], dtype=np.float32)
    around = _surroundings(cells, np.log(planes[1:]), slopes[1])
    features = np.empty((OWN_FEATURES + len(around), len(layout.first)), np.float32)
    colour = np.ascontiguousarray(cells.chroma, np.float32)
    for down, across, run in layout.runs:
        _fill(planes, colour, down, across, run.start, features)
        ends = around[:, down:, across:] + around[:, : -down or None, : -across or None]
        features[OWN_FEATURES:, run] = ends.reshape(len(ends), -1) / 2
    np.log(features[:OWN_FEATURES], out=features[:OWN_FEATURES])
    return features


def _surroundings(cells: Cells, logs: Floats, slope: Floats) -> Floats:
    """(feature, row, column), from logarithms of bend, roughness and level step, and the slope."""
    stops, usable, chroma = cells.stops, cells.usable, np.moveaxis(cells.chroma, 2, 0)
    bend, rough, step = logs
    curvature = np.abs([gradient(_blur(each, 1)) for each in slope]).sum(axis=1).sum(axis=0)
    features = [
        step,
        _blur(bend, 2),
        _blur(bend, 6),
        _blur(bend, 14),
        bend.mean(),
        _blur(rough, 2),
        _blur(rough, 6),
        np.log(_blur(curvature, 1) + 1e-4),
        np.clip(stops - stops.sum() / max(usable.sum(), 1), -10, 10),
        _blur(usable.astype(np.float32), 3),
        _blur(np.log(sum(map(_bend, chroma)) + 2e-4), 1),
        np.log(np.abs(chroma).sum(axis=0) + 0.01),
        chroma[0] - chroma[-1],
        chroma[len(chroma) // 2],
        chroma.any(),
        *_places(stops.shape),
    ]
    planes = np.empty((len(features), *stops.shape), np.float32)
    for plane, feature in zip(planes, features, strict=True):
        plane[:] = feature
    return planes


@lru_cache(maxsize=32)
def _places(shape: tuple[int, int]) -> tuple[Floats, Floats, float]:
    """Each cell's distance from the middle and from the middle row, and the grid's fineness."""
    grid = Grid.of_pixels(shape)
    return radius(grid.x, grid.y), np.abs(grid.rows[:, None]), np.log(max(shape) / 80)


def _bend(plane: Floats) -> Floats:
    """The size of the second differences across and down."""
    bend = np.zeros(plane.shape, np.float32)
    add_bends(np.ascontiguousarray(plane), bend)
    return bend


@kernel
def add_bends(plane: Floats, bend: Floats) -> None:
    rows, columns = plane.shape
    for y in range(rows):
        for x in range(columns):
            # An edge cell takes its neighbour's.
            j, i = min(max(y, 1), rows - 2), min(max(x, 1), columns - 2)
            across = (plane[y, i + 1] - plane[y, i]) - (plane[y, i] - plane[y, i - 1])
            down = (plane[j + 1, x] - plane[j, x]) - (plane[j, x] - plane[j - 1, x])
            bend[y, x] += abs(across) + abs(down)


def _blur(plane: Floats, reach: int) -> Floats:
    return _box(len(plane), reach) @ plane @ _box(plane.shape[1], reach).T


@lru_cache(maxsize=128)
def _box(count: int, reach: int) -> Floats:
    near = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) <= reach
    return (near / near.sum(axis=1, keepdims=True)).astype(np.float32)


@kernel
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
            out[8, pair] = distance
            out[9, pair] = 1 + step_y
            pair += 1
