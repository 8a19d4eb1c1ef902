"""A rough reading of one image's corner loss, in one compiled pass.

It has the form of the full check, with a formula in place of the network. A pair of cells weighs
1 / (σ² + m²) for a misfit m, where σ² = d (TOLERANCE × bend)² at a distance of d cells.
"""

from functools import lru_cache

import numpy as np

from vigpipe.features.gradient.pairs import add_bends
from vigpipe.optics.arrays import Floats, Integers, Pixels
from vigpipe.optics.compiling import fast_kernel, kernel

CELLS_ACROSS, SMALLEST_CELL_PX, FEWEST_CELLS = 32, 4, 8
DISTANCES, ROUNDS = (1, 3), 4
LEAST_BEND, TOLERANCE, ALIKE_PAIRS = 0.01, 0.15, 16.0
"""The floor on a pair's bend in stops, and σ over the bend, by trial on 217 everyday photos; and
the factor on the variance that gives the full check's error bars, on a real survey and slide."""
BLOWN = -1e6
"""In a table of light. It outweighs all the other values of its cell."""
_UNUSABLE = np.float32(1000)
"""A bend that leaves a cell's pairs no weight."""


@lru_cache(maxsize=32)
def taps_of(shape: tuple[int, int]) -> tuple[Integers, Integers] | None:
    """Down and across, (cell, 2): where a cell's squares of 2 × 2 start. None for a tiny frame."""
    across = min(CELLS_ACROSS, max(shape) // SMALLEST_CELL_PX)
    counts = [round(across * side / max(shape)) for side in shape]
    if min(counts) < FEWEST_CELLS:
        return None
    down, along = (
        np.clip(np.round((np.arange(2 * count) + 0.5) * side / (2 * count) - 1), 0, side - 2)
        for side, count in zip(shape, counts, strict=True)
    )
    return down.astype(np.uint32).reshape(-1, 2), along.astype(np.uint32).reshape(-1, 2)


def screen(
    stored: Pixels,
    table: Floats,
    least_light: float,
    rows: Integers,
    columns: Integers,
    planes: Floats,
    rings: Floats,
) -> tuple[float, float, float]:
    """The corner loss beyond the profile's, its precision, and the share of cells that served.

    `planes` are the cells' stray light, expected loss, its growth with each stop in the corners,
    and their ring. `rings` is filled with each one's mean darkness less the frame's, to three
    decimals.
    """
    stops, twist = np.zeros((2, *planes.shape[1:]), np.float32)
    lines, channels = stored.reshape(len(stored), -1), stored.shape[2]
    _cells(lines, channels, table, least_light, rows, columns, planes[0], stops, twist)
    share = _ring_means(stops, twist, planes[3], np.zeros((len(rings), 2), np.float32), rings)
    add_bends(stops, twist)
    pairs = np.empty((3, 2 * len(DISTANCES) * stops.size), np.float32)
    excess, precision = _regress(stops, planes[1], planes[2], twist, pairs)
    return excess, precision, share


@fast_kernel
def _cells(
    lines: Pixels,
    channel_count: int,
    table: Floats,
    least: float,
    rows: Integers,
    columns: Integers,
    stray: Floats,
    stops: Floats,
    twist: Floats,
) -> None:
    """Each cell's darkness, and how far its four squares are from a plane."""
    channels, one = np.uint64(channel_count), np.uint64(1)
    for y in range(len(rows)):
        for x in range(len(columns)):
            total = across = np.float32(0)
            for down in range(2):
                top = np.uint64(rows[y, down])
                for along in range(2):
                    left, square = columns[x, along] * channels, np.float32(0)
                    for at in range(left, left + channels + channels):
                        square += table[lines[top, at]] + table[lines[top + one, at]]
                    total += square
                    across += square if down == along else -square
            light = total / np.float32(16 * channels) - stray[y, x]
            if light > least:
                stops[y, x], twist[y, x] = -np.log2(light), 4 * abs(across) / total
            else:
                twist[y, x] = _UNUSABLE


@fast_kernel
def _regress(
    stops: Floats, expected: Floats, growth: Floats, bend: Floats, pairs: Floats
) -> tuple[float, float]:
    """Reweighted least squares of the pairs' unexpected steps on those of `growth`."""
    rows, columns = stops.shape
    count = 0
    for distance in DISTANCES:
        for down, across in (0, distance), (distance, 0):
            for y in range(rows - down):
                for x in range(columns - across):
                    j, i = y + down, x + across
                    sigma = TOLERANCE * (bend[y, x] + bend[j, i] + LEAST_BEND)
                    pairs[0, count] = stops[j, i] - stops[y, x] - (expected[j, i] - expected[y, x])
                    pairs[1, count] = growth[j, i] - growth[y, x]
                    pairs[2, count] = distance * sigma * sigma
                    count += 1
    steps, per_stop, variances = pairs[0], pairs[1], pairs[2]
    excess = precision = np.float32(0)
    for turn in range(ROUNDS):
        score, precision, doubt = np.float32(0), np.float32(1e-6), np.float32(turn > 0)
        for at in range(count):
            misfit = steps[at] - excess * per_stop[at]
            weighted = per_stop[at] / (variances[at] + doubt * misfit * misfit)
            score += weighted * steps[at]
            precision += weighted * per_stop[at]
        excess = score / precision
    return float(excess), float(precision) / ALIKE_PAIRS


@kernel
def _ring_means(stops: Floats, twist: Floats, ring: Floats, sums: Floats, means: Floats) -> float:
    """Returns the share of cells that are usable."""
    total, count = 0.0, 0
    for y in range(len(stops)):
        for x in range(stops.shape[1]):
            if twist[y, x] < _UNUSABLE:
                sums[int(ring[y, x]), 0] += stops[y, x]
                sums[int(ring[y, x]), 1] += 1
                total, count = total + stops[y, x], count + 1
    for at in range(len(means)):
        means[at] = np.rint(1000 * (sums[at, 0] / sums[at, 1] - total / count)) / 1000
    return count / stops.size
