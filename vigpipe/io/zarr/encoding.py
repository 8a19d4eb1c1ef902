"""Store planes as an array's chunks and shards, each as soon as all that it holds has come."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from operator import floordiv

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.axes import Axes
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.codecs import compress
from vigpipe.io.zarr.decoding import Array
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.io.zarr.shards import ShardWriter
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import KeyRefusedError, join


class PlaneWriter:
    """Get one from `writing`, and give it every plane of each object that it touches.

    Blank chunks are stored too, so that a missing one shows a gap.
    """

    def __init__(
        self, array: Array, axes: Axes, put: Callable[[str, bytes], None], closing: ExitStack
    ) -> None:
        self.stored_bytes = 0
        self._array, self._axes, self._put, self._closing = array, axes, put, closing
        header = self._header = array.header
        self._rows = grid.even_grid(axes.counted(header.shape), axes.counted(header.chunks))
        self._planes: dict[Box, Pixels] = {}
        self._planes_given = Counter[Box]()
        self._shards: dict[Index, tuple[ShardWriter, ExitStack]] = {}
        self._chunks_due: dict[Index, int] = {}

    def add(self, position: Index, plane: Pixels) -> None:
        """The plane is cast, which between a type and its `_Unsigned` twin keeps the bits."""
        row = self._rows.cell(position)
        if grid.size(row) == 1:
            self._add_row(row, plane[(None,) * len(row)])
            return
        if row not in self._planes:
            self._planes[row] = np.empty((*map(len, row), *plane.shape), self._header.dtype)
        self._planes[row][grid.offset(position, row)] = plane
        self._planes_given[row] += 1
        if self._planes_given[row] == grid.size(row):
            self._add_row(row, self._planes.pop(row))

    def _add_row(self, row: Box, planes: Pixels) -> None:
        """A row is the planes that share their chunks."""
        header, values = self._header, self._axes.as_stored(planes)
        box = self._axes.in_array_order(row, grid.whole(self._axes.framed(header.shape)))
        for index in grid.cells_under(box, header.chunks):
            cell = grid.cell_box(index, header.chunks)
            part = grid.overlap(cell, box)
            chunk = values[grid.slices(part, box)]
            if chunk.shape != header.chunks:
                chunk, inside = header.blank(header.chunks), chunk
                chunk[grid.slices(part, cell)] = inside
            data = compress(str(header.codec), np.ascontiguousarray(chunk, header.dtype))
            if header.shards:
                self._add_to_shard(index, cell, data)
            else:
                self._put(self._key(index), data)
                self.stored_bytes += len(data)

    def _add_to_shard(self, chunk: Index, cell: Box, data: bytes) -> None:
        header = self._header
        index = tuple(map(floordiv, grid.corner(cell), header.objects))
        if index not in self._shards:
            # A shard can be larger than memory, so it is streamed.
            opened = self._closing.enter_context(ExitStack())
            stream = opened.enter_context(self._array.store.create(self._key(index)))
            self._shards[index] = ShardWriter(stream, header), opened
            box = grid.overlap(grid.cell_box(index, header.objects), grid.whole(header.shape))
            self._chunks_due[index] = prod(map(len, map(grid.covering, box, header.chunks)))
        shard, opened = self._shards[index]
        shard.add(chunk, data)
        self._chunks_due[index] -= 1
        if not self._chunks_due[index]:
            self.stored_bytes += shard.finish()
            opened.close()

    def _key(self, index: Index) -> str:
        return join(self._array.path, self._header.key(index))


@contextmanager
def writing(array: Array, axes: Axes) -> Iterator[PlaneWriter]:
    """All is stored when the block ends. After an error, each object is old or new, and whole."""
    try:
        with array.store.uploads() as put, ExitStack() as closing:
            yield PlaneWriter(array, axes, put, closing)
    except KeyRefusedError as error:
        raise ImageError(str(error)) from error


def stored_plane(array: Array, axes: Axes, position: Index) -> Pixels:
    """Blank if it is missing or damaged."""
    shape = axes.framed(array.header.shape)
    box = axes.in_array_order([range(at, at + 1) for at in position], grid.whole(shape))
    try:
        return axes.as_planes(array.read(box)).reshape(shape)
    except ImageError:
        return array.header.blank(shape)
