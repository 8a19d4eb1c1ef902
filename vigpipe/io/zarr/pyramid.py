"""The smaller copies of a frame in an OME-Zarr pyramid."""

from collections.abc import Iterator
from itertools import product
from math import gcd

import numpy as np

from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.grid import Box, Index, single
from vigpipe.io.zarr.layout import ChunkLayout
from vigpipe.io.zarr.stack import Stack
from vigpipe.optics.arrays import Pixels


def level_planes(
    stack: Stack, position: Index, plane: Pixels, *, is_changed: bool
) -> Iterator[tuple[int, Index, Pixels]]:
    """The level's number, the position in it and the pixels of all that is made from a plane.

    An unchanged plane keeps its own copies: it may be labels, whose mean would be no label.
    """
    smaller = plane
    for number, level in enumerate(stack.levels):
        shape = stack.axes.framed(level.shape)
        if is_changed:
            # Each level is made from the one before, unless a second pyramid starts here.
            smaller = shrink(smaller if smaller.shape >= shape else plane, shape)
        for at in product(*level_box(stack, level, single(position))):
            yield number, at, smaller if is_changed else stack.plane_of(level, at)


def level_layout(stack: Stack, level: Array) -> ChunkLayout:
    """The full resolution's, cut down to the level, and so that no object spans two blocks."""
    axes, base = stack.axes, stack.layout
    counts, shape = axes.counted(level.shape), axes.framed(level.shape)
    deep, deepest = [], []
    for axis, count, full in zip(axes.counting, counts, stack.counts, strict=True):
        factor, length = whole_factor(full, count) if count else 1, base.objects[axis]
        deepest.append(length // factor if factor and length % factor == 0 else 1)
        deep.append(gcd(base.chunks[axis], deepest[-1]))
    tile = tuple(map(min, axes.framed(base.chunks), shape))
    chunks = axes.in_array_order(deep, tile)
    if not base.shards:
        return ChunkLayout(chunks)
    across = map(min, axes.framed(base.shards), shape)
    sides = [-(-side // step) * step for side, step in zip(across, tile, strict=True)]
    return ChunkLayout(chunks, axes.in_array_order(deepest, sides))


def shrink(frame: Pixels, shape: Index) -> Pixels:
    """The mean over each new pixel's area, in the frame's dtype.

    >>> shrink(np.array([[0, 2, 9], [2, 4, 9]], "uint8"), (1, 2)).tolist()
    [[2, 9]]
    """
    if frame.shape == shape:
        return frame
    means = frame
    for length in shape:
        means = _mean_rows(means, length, np.promote_types(frame.dtype, np.float32)).T
    return (means if frame.dtype.kind == "f" else np.rint(means)).astype(frame.dtype, order="C")


def _mean_rows(values: Pixels, length: int, dtype: np.dtype) -> Pixels:
    before = len(values)
    factor = whole_factor(before, length)
    edges = np.arange(length + 1) * (factor * length or before) // length
    starts, counts = edges[:-1], np.maximum(np.diff(np.minimum(edges, before)), 1)
    # Adding whole rows is several times as fast as `reduceat`.
    sums = values[starts].astype(dtype)
    for offset in range(1, counts.max()):
        reached = counts > offset
        sums[slice(None) if reached.all() else reached] += values[starts[reached] + offset]
    sums /= counts[:, None]
    return sums


def whole_factor(before: int, after: int) -> int:
    """The whole number that gives this length, rounding either way. 0 if there is none."""
    near = {before // after, -(-before // after)} - {0}
    fitting = [factor for factor in near if after in (before // factor, -(-before // factor))]
    # Where two fit, a power of two is the one that a pyramid would use.
    return min(fitting, key=lambda factor: (factor.bit_count(), factor), default=0)


def source_position(position: Index, counts: Index, base_counts: Index) -> Index:
    """The frame that a level's frame is made from. A level with fewer planes picks, not blends."""
    return tuple(
        at * (whole_factor(base, count) * count or base) // count
        for at, count, base in zip(position, counts, base_counts, strict=True)
    )


def level_box(stack: Stack, level: Array, planes: Box) -> Box:
    return level_positions(planes, stack.axes.counted(level.shape), stack.counts)


def level_positions(planes: Box, counts: Index, base_counts: Index) -> Box:
    """The positions in a level whose `source_position` is among these."""
    spans = []
    for span, count, base in zip(planes, counts, base_counts, strict=True):
        reach = whole_factor(base, count) * count or base
        first, stop = (-(-at * count // reach) for at in (span.start, span.stop))
        spans.append(range(first, min(stop, count)))
    return tuple(spans)
