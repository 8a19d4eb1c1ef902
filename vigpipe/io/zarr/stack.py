"""An array seen as frames, and its division into blocks that are read and written together."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import isnan, prod

import numpy as np

from vigpipe.io.axes import Axes
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.coordinates import Coordinate
from vigpipe.io.zarr.grid import Box, ChunkGrid, Index
from vigpipe.io.zarr.layout import ChunkLayout, choose_layout
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.io.zarr.stamp import Stamp, from_ranges
from vigpipe.io.zarr.values import Values, values_of
from vigpipe.optics.arrays import Mask, Pixels

BLOCK_BYTES = 128 * 1024 * 1024
BLOCK_PLANES = 1024
_MOST_DECODINGS_OF_A_CHUNK = 16


@dataclass(frozen=True)
class Stack:
    """A frame is a whole plane or, in a mosaic, one field of it.

    A block is a box of planes that holds whole objects of the output, so each has one writer.
    """

    array: Array
    axes: Axes
    pool: str
    """Its frames' `Frame.stack`."""
    output: OutputSettings
    keep_bands: tuple[str, ...]
    """For each band, or for the whole if it has none, why it must stay as it is, or empty text."""
    bands: tuple[str, ...] = ()
    """A name for each step along the band axis. With no such axis, at most one, for all."""
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    """Those that give its frames their tags."""
    labels: Mapping[str, Array] = field(default_factory=dict)
    """Its other coordinates, which only the catalogue shows."""
    place: Mapping[str, str] = field(default_factory=dict)
    """The same for its well and field in a plate."""
    alpha: bool = False
    ome_dims: tuple[str, ...] = ()
    """OME-Zarr names the axes in the group's metadata."""
    levels: tuple[Array, ...] = ()
    """The smaller copies in a pyramid."""
    fields: tuple[Box, ...] = ()
    """Where a mosaic's frames lie in each plane."""

    @property
    def name(self) -> str:
        return self.array.path or "images"

    @property
    def dims(self) -> tuple[str, ...]:
        return self.ome_dims or self.array.dims

    @property
    def keep_because(self) -> str:
        """Empty if any band is light."""
        return self.keep_bands[0] if all(self.keep_bands) else ""

    @property
    def output_dtype(self) -> np.dtype:
        return (
            self.array.dtype
            if self.keep_because
            else np.dtype(self.output.dtype or self.array.dtype)
        )

    @property
    def frames_a_plane(self) -> int:
        return len(self.fields) or 1

    @cached_property
    def stamp(self) -> Stamp:
        return Stamp.of(self.array.node)

    @cached_property
    def values(self) -> Values:
        return values_of(self.array)

    @cached_property
    def counts(self) -> Index:
        return self.axes.counted(self.array.shape)

    @cached_property
    def plane_shape(self) -> Index:
        return self.axes.framed(self.array.shape)

    @cached_property
    def fields_overlap(self) -> bool:
        return any(grid.size(grid.overlap(*pair)) for pair in combinations(self.fields, 2))

    @cached_property
    def missing(self) -> Mask:
        """The planes that failed in the run that wrote this array."""
        if not self.stamp.missing:
            return np.broadcast_to(False, self.counts)
        return from_ranges(self.stamp.missing, prod(self.counts)).reshape(self.counts)

    @cached_property
    def layout(self) -> ChunkLayout:
        together = self.pieces.steps
        return choose_layout(self.array, self.axes, self.output, together, ome_dims=self.ome_dims)

    @cached_property
    def pieces(self) -> ChunkGrid:
        """One chunk's worth of planes, or an even share of it if that is too much."""
        chunk = self.axes.counted(self.array.chunks)
        # A piece smaller than one chunk would save no memory: the chunk is decoded whole.
        room = max(BLOCK_BYTES // self.array.dtype.itemsize, prod(self.array.chunks))
        most_planes = max(BLOCK_PLANES, -(-prod(chunk) // _MOST_DECODINGS_OF_A_CHUNK))
        planes = min(room // prod(self.plane_shape), most_planes)
        steps: list[int] = []
        for length in reversed(chunk):
            shares = -(-length // max(planes, 1))
            steps.insert(0, -(-length // shares))
            planes //= steps[0]
        return ChunkGrid(self.counts, chunk, tuple(steps))

    @cached_property
    def blocks(self) -> ChunkGrid:
        """Along each axis the pieces, or as many whole objects as one piece holds."""
        chunks, steps = list(self.pieces.chunks), list(self.pieces.steps)
        for axis, length in enumerate(self.axes.counted(self.layout.objects)):
            if length > 1:
                chunks[axis] = steps[axis] = length * max(steps[axis] // length, 1)
        return ChunkGrid(self.counts, tuple(chunks), tuple(steps))

    @cached_property
    def reads(self) -> ChunkGrid:
        """As many pieces of a block as half the room holds, so that the next can be under way."""
        steps = list(self.pieces.steps)
        for axis in reversed(range(len(steps))):
            fitting = self.fitting(prod(steps)) // 2
            steps[axis] *= max(min(fitting, self.blocks.steps[axis] // steps[axis]), 1)
        is_larger = tuple(steps) != self.pieces.steps
        return grid.even_grid(self.counts, tuple(steps)) if is_larger else self.pieces

    def fitting(self, planes: int) -> int:
        """How many times a worker can hold so many planes."""
        return BLOCK_BYTES // (planes * prod(self.plane_shape) * self.array.dtype.itemsize)

    def holds(self, position: Index) -> bool:
        return len(position) == len(self.counts) and all(map(int.__lt__, position, self.counts))

    def path(self, block: Box) -> str:
        """Padded, so that the order of paths is the order of frames."""
        return f"{self.name}/{'.'.join(f'{span.start:09d}' for span in block) or '0'}"

    def plane_name(self, position: Index) -> str:
        return f"{self.name}/{'.'.join(map(str, position)) or '0'}"

    def box_in(self, array: Array, planes: Box) -> Box:
        """Whole planes of the array, of a level or of their outputs, in the array's own order."""
        return self.axes.in_array_order(planes, grid.whole(self.axes.framed(array.shape)))

    def plane_of(self, array: Array, position: Index) -> Pixels:
        """One plane of any of those, as its values are meant."""
        box = self.box_in(array, grid.single(position))
        plane = self.axes.as_planes(array.read(box))[(0,) * len(position)]
        return plane.view(self.values.dtype) if plane.dtype == self.array.dtype else plane

    @cached_property
    def fill(self) -> float:
        return self.array.blank(()).view(self.values.dtype).item()

    def is_blank(self, pixels: Pixels) -> bool:
        """zarr stores no chunk for nothing but the fill value, so the two cannot be told apart."""
        fill, last = self.fill, pixels.item(-1)
        if isnan(fill):
            return isnan(last) and bool(np.isnan(pixels).all())
        fill = pixels.dtype.type(fill).item()  # a float32 output rounds it
        return bool(last == fill and (pixels == fill).all())
