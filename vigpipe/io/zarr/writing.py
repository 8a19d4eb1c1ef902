"""Store planes in an array, each chunk as soon as all that it holds has come."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from operator import floordiv
from typing import Any

import numpy as np

from vigpipe.errors import UnavailableError
from vigpipe.io.axes import Axes
from vigpipe.io.checksums import checksum
from vigpipe.io.zarr import chunks, grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import KeyRefusedError


class PlaneWriter:
    """Get one from `writing`, and give it every plane of each object that it touches.

    Blank chunks are stored too, so that a missing one shows a gap.
    """

    def __init__(
        self, array: Array, axes: Axes, put: Callable[[str, bytes], None], closing: ExitStack
    ) -> None:
        self.size = 0
        self.checksums: dict[str, str] = {}
        """Of each finished object, by key."""
        self._array, self._axes, self._put, self._closing = array, axes, put, closing
        self._depth, tile = axes.counted(array.chunks), axes.framed(array.chunks)
        self._rows = grid.even_grid(axes.counted(array.shape), self._depth)
        tiles = grid.cells_under(grid.whole(axes.framed(array.shape)), tile)
        self._tiles: list[tuple[Index, Any]] = [
            (at, (..., *grid.slices(grid.cell_box(at, tile)))) for at in tiles
        ]
        self._waiting: dict[Box, Pixels] = {}
        self._given = Counter[Box]()
        self._shards: dict[Index, chunks.ShardWriter] = {}
        self._chunks_in_shard = chunks.in_shard(array)

    def add(self, position: Index, plane: Pixels) -> None:
        """The plane is cast, which between a type and its `_Unsigned` twin keeps the bits."""
        if prod(self._depth) == 1:
            self._add_row(position, plane[(None,) * len(position)])
            return
        row = self._rows.cell(position)
        if row not in self._waiting:
            self._waiting[row] = np.empty((*map(len, row), *plane.shape), self._array.dtype)
        self._waiting[row][grid.offset(position, row)] = plane
        self._given[row] += 1
        if self._given[row] == grid.size(row):
            self._add_row(tuple(map(floordiv, position, self._depth)), self._waiting.pop(row))

    def _add_row(self, row: Index, planes: Pixels) -> None:
        """A row is the planes that share their chunks."""
        array = self._array
        for tile, part in self._tiles:
            chunk = self._axes.as_stored(planes[part])
            if chunk.shape != array.chunks:
                chunk, inside = array.blank(array.chunks), chunk
                chunk[grid.slices(grid.whole(inside.shape))] = inside
            index, data = self._axes.in_array_order(row, tile), chunks.encode(array, chunk)
            if array.shards:
                self._add_to_shard(index, data)
            else:
                self._put(key := array.key(index), data)
                self._note(key, len(data), checksum(data))

    def _add_to_shard(self, chunk: Index, data: bytes) -> None:
        index = tuple(map(floordiv, chunk, self._chunks_in_shard))
        if (shard := self._shards.get(index)) is None:
            shard = self._shards[index] = chunks.ShardWriter(self._array, index)
            self._closing.enter_context(shard)
        if finished := shard.add(chunk, data):
            self._note(self._array.key(index), *finished)

    def _note(self, key: str, size: int, summed: str) -> None:
        self.size, self.checksums[key] = self.size + size, summed


@contextmanager
def writing(array: Array, axes: Axes) -> Iterator[PlaneWriter]:
    """All is stored when the block ends. After an error, each object is old or new, and whole."""
    try:
        with array.store.uploads() as put, ExitStack() as closing:
            yield PlaneWriter(array, axes, put, closing)
    except KeyRefusedError as error:
        raise UnavailableError(str(error)) from error


def combined(checksums: Iterable[tuple[str, str]]) -> str:
    """One checksum for several objects, from each one's key and checksum, in any order."""
    return checksum(repr(sorted(checksums)).encode())
