"""Boxes in an array, and the regular division of an array into them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import TypeAlias

Index: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[range, ...]
"""A part of an array: a range along each axis."""


@dataclass(frozen=True)
class ChunkGrid:
    """An array's chunks, each cut further into cells of `steps`.

    >>> list(ChunkGrid((7,), chunks=(5,), steps=(3,)))
    [(range(0, 3),), (range(3, 5),), (range(5, 7),)]
    """

    shape: Index
    chunks: Index
    steps: Index

    def cell(self, position: Index) -> Box:
        return tuple(self._span(axis, at) for axis, at in enumerate(position))

    def __iter__(self) -> Iterator[Box]:
        return self._cells(0)

    def spans(self, axis: int) -> Iterator[range]:
        start = 0
        while start < self.shape[axis]:
            yield (span := self._span(axis, start))
            start = span.stop

    def _cells(self, axis: int) -> Iterator[Box]:
        # Not `product`, which would hold an axis that can be millions long in a list.
        if axis == len(self.shape):
            return iter([()])
        return ((span, *rest) for span in self.spans(axis) for rest in self._cells(axis + 1))

    def _span(self, axis: int, at: int) -> range:
        chunk, step = self.chunks[axis], self.steps[axis]
        first = at - at % chunk
        start = at - (at - first) % step
        return range(start, min(start + step, first + chunk, self.shape[axis]))


def even_grid(shape: Index, steps: Index) -> ChunkGrid:
    return ChunkGrid(shape, steps, steps)


def covering(span: range, step: int) -> range:
    """The numbers of the cells of an even grid that a range touches.

    >>> covering(range(5, 9), 4)
    range(1, 3)
    """
    return range(span.start // step, -(-span.stop // step))


def cells_under(box: Box, steps: Index) -> Iterator[Index]:
    return product(*map(covering, box, steps))


def cell_box(index: Index, steps: Index) -> Box:
    return tuple(range(at * step, (at + 1) * step) for at, step in zip(index, steps, strict=True))


def whole(shape: Index) -> Box:
    return tuple(map(range, shape))


def single(position: Index) -> Box:
    return tuple(range(at, at + 1) for at in position)


def overlap(first: Box, second: Box) -> Box:
    pairs = zip(first, second, strict=True)
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """What picks a box from the whole array, or from the values of a box around it."""
    starts = corner(within) if within else (0,) * len(box)
    return tuple(slice(s.start - at, s.stop - at) for s, at in zip(box, starts, strict=True))


def corner(box: Box) -> Index:
    return tuple(span.start for span in box)


def offset(position: Index, box: Box) -> Index:
    return tuple(at - span.start for at, span in zip(position, box, strict=True))


def size(box: Box) -> int:
    return prod(map(len, box))
