"""An array seen as frames, and its division into blocks that are read and written together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, groupby, product
from math import isnan, prod

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.axes import Axes
from vigpipe.io.protocols import Change, Gap
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.decoding import Array
from vigpipe.io.zarr.grid import Box, Grid, Index
from vigpipe.io.zarr.layout import Layout, choose_layout
from vigpipe.io.zarr.stamp import Stamp, from_ranges
from vigpipe.io.zarr.values import Values, values_of
from vigpipe.io.zarr.wanted import Wanted
from vigpipe.optics.arrays import Mask, Pixels

BLOCK_BYTES = 128 * 1024 * 1024
BLOCK_PLANES = 1024
_MOST_DECODINGS_OF_A_CHUNK = 16
_READS_AT_ONCE = 16
_BLANK = Gap("it has no chunk, or holds only the fill value", is_fault=False)
_VANISHED = Gap(
    "its pixels have vanished from the source; its output stays until you delete it", is_fault=True
)
_LOST = Gap("it failed in the run that wrote this store", is_fault=True)


@dataclass(frozen=True)
class Stack:
    """A frame is a whole plane or, in a mosaic, one field of it.

    A block is a box of planes that holds whole objects of the output, so each has one writer.
    """

    array: Array
    axes: Axes
    pool: str
    """Its frames' `Frame.stack`."""
    wanted: Wanted
    bands: tuple[str, ...] = ()
    """A name for each step along the band axis. With no such axis, at most one, for all."""
    coordinates: Mapping[str, Array] = field(default_factory=dict)
    keep_because: str = ""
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
        return self.ome_dims or self.array.header.dims

    @property
    def is_ome(self) -> bool:
        return bool(self.ome_dims)

    @cached_property
    def stamp(self) -> Stamp:
        return Stamp.of(self.array.header.node)

    @cached_property
    def values(self) -> Values:
        return values_of(self.array.header)

    @cached_property
    def counts(self) -> Index:
        return self.axes.counted(self.array.header.shape)

    @cached_property
    def plane_shape(self) -> Index:
        return self.axes.framed(self.array.header.shape)

    @property
    def frames_a_plane(self) -> int:
        return len(self.fields) or 1

    @cached_property
    def fields_overlap(self) -> bool:
        return any(grid.size(grid.overlap(*pair)) for pair in combinations(self.fields, 2))

    @cached_property
    def layout(self) -> Layout:
        header, together = self.array.header, self._pieces.steps
        return choose_layout(header, self.axes, self.wanted, together, ome_dims=self.ome_dims)

    @cached_property
    def blocks(self) -> Grid:
        """Along each axis the source's pieces, or as many whole objects as one piece holds."""
        chunks, steps = list(self._pieces.chunks), list(self._pieces.steps)
        for axis, length in enumerate(self.axes.counted(self.layout.objects)):
            if length > 1:
                chunks[axis] = steps[axis] = length * max(steps[axis] // length, 1)
        return Grid(self.counts, tuple(chunks), tuple(steps))

    def missing(self) -> Mask:
        """The planes that failed in the run that wrote this array."""
        return from_ranges(self.stamp.missing, prod(self.counts)).reshape(self.counts)

    def holds(self, position: Index) -> bool:
        return len(position) == len(self.counts) and all(map(int.__lt__, position, self.counts))

    def path(self, block: Box) -> str:
        """Padded, so that the order of paths is the order of frames."""
        return f"{self.name}/{'.'.join(f'{span.start:09d}' for span in block) or '0'}"

    def plane_name(self, position: Index) -> str:
        return f"{self.name}/{'.'.join(map(str, position)) or '0'}"

    def read(self, block: Box, indices: Sequence[int]) -> Iterator[Pixels | Gap]:
        """Some of a block's frames, counted in C order and then by field."""
        positions, plane = list(product(*block)), grid.whole(self.plane_shape)
        wanted = [divmod(index, self.frames_a_plane) for index in indices]
        places = [(positions[at], self.fields[n] if self.fields else plane) for at, n in wanted]
        is_all = len(places) == len(positions) and not self.fields
        for pixels in self._read(places, block, self._armfuls if is_all else self._pieces):
            yield pixels if isinstance(pixels, Gap) else self.values.masked(pixels)

    def changed(
        self, block: Box, change: Change, has_output: Callable[[Index], bool]
    ) -> Iterator[tuple[Index, Pixels | Gap, bool]]:
        """Each plane's position, its pixels after the change, and whether that changed any.

        A blank plane that `has_output` has lost its chunk, which is a fault.
        If none can be read, nothing is given and the first cause is raised.
        """
        positions, whole = list(product(*block)), grid.whole(self.plane_shape)
        planes = self._read([(position, whole) for position in positions], block, self._armfuls)
        waiting: list[tuple[Index, Pixels | Gap, bool]] = []
        for number, (position, plane) in enumerate(zip(positions, planes, strict=True)):
            if plane is _BLANK and has_output(position):
                plane = _VANISHED
            result = self._change(plane, number * self.frames_a_plane, change)
            waiting.append((position, plane if result is None else result, result is not None))
            if not (isinstance(plane, Gap) and plane.is_fault) or len(waiting) <= number:
                yield from waiting
                waiting.clear()
        if waiting and isinstance(first := waiting[0][1], Gap):
            raise ImageError(first.reason)

    def _change(self, plane: Pixels | Gap, first: int, change: Change) -> Pixels | None:
        if isinstance(plane, Gap):
            for index in range(first, first + self.frames_a_plane):
                change(index, plane)
            return None
        if not self.fields:
            result = change(first, self.values.masked(plane))
            return None if result is None else self.values.unmasked(result, plane)
        # Each field is cut from the source, so a pixel that two share is corrected only once.
        mosaic = None
        for index, box in enumerate(self.fields, first):
            pixels = plane[grid.slices(box)].copy()
            result = change(index, _BLANK if self.is_blank(pixels) else pixels)
            if result is not None:
                mosaic = plane.astype(result.dtype) if mosaic is None else mosaic
                mosaic[grid.slices(box)] = result
        return mosaic

    def _read(
        self, places: list[tuple[Index, Box]], block: Box, cells: Grid
    ) -> Iterator[Pixels | Gap]:
        """Parts of planes. Those that follow each other in one cell are decoded together."""

        def fetch(run: tuple[Box, Box, list[Index]]) -> list[Pixels | Gap]:
            cell, part, positions = run
            try:
                stored = self.array.read(self.axes.in_array_order(cell, part))
            except ImageError as error:
                if cells is self._pieces:
                    return [Gap(str(error), is_fault=True)] * len(positions)
                return list(self._read([(at, part) for at in positions], block, self._pieces))
            planes = self.axes.as_planes(stored).view(self.values.dtype)
            return [self._plane(planes[grid.offset(at, cell)], at) for at in positions]

        runs = (
            (grid.overlap(cell, block), part, [position for position, _ in run])
            for (cell, part), run in groupby(places, lambda each: (cells.cell(each[0]), each[1]))
        )
        at_once = min(BLOCK_BYTES // (prod(cells.steps) * self._plane_bytes), _READS_AT_ONCE)
        for planes in self.array.store.map(fetch, runs, max(at_once, 1)):
            yield from planes

    def _plane(self, pixels: Pixels, position: Index) -> Pixels | Gap:
        if not self.is_blank(pixels):
            return np.ascontiguousarray(pixels)
        was_lost = self.stamp.missing and self._missing[position]
        return _LOST if was_lost else _BLANK

    def is_blank(self, pixels: Pixels) -> bool:
        """zarr stores no chunk for nothing but the fill value, so the two cannot be told apart."""
        fill, last = self._fill, pixels.item(-1)
        if isnan(fill):
            return isnan(last) and bool(np.isnan(pixels).all())
        fill = pixels.dtype.type(fill).item()  # a float32 output rounds it
        return bool(last == fill and (pixels == fill).all())

    @cached_property
    def _fill(self) -> float:
        return self.array.header.blank(()).view(self.values.dtype).item()

    @cached_property
    def _missing(self) -> Mask:
        return self.missing()

    @property
    def _plane_bytes(self) -> int:
        return prod(self.plane_shape) * self.array.header.dtype.itemsize

    @cached_property
    def _pieces(self) -> Grid:
        """One chunk's worth of planes, or an even share of it if that is too much."""
        header = self.array.header
        chunk = self.axes.counted(header.chunks)
        # A piece smaller than one chunk would save no memory: the chunk is decoded whole.
        room = max(BLOCK_BYTES // header.dtype.itemsize, prod(header.chunks))
        most_planes = max(BLOCK_PLANES, -(-prod(chunk) // _MOST_DECODINGS_OF_A_CHUNK))
        planes = min(room // prod(self.plane_shape), most_planes)
        steps: list[int] = []
        for length in reversed(chunk):
            shares = -(-length // max(planes, 1))
            steps.insert(0, -(-length // shares))
            planes //= steps[0]
        return Grid(self.counts, chunk, tuple(steps))

    @cached_property
    def _armfuls(self) -> Grid:
        """As many pieces of a block as half the room holds, so that the next can be under way."""
        steps = list(self._pieces.steps)
        for axis in reversed(range(len(steps))):
            fitting = BLOCK_BYTES // 2 // (prod(steps) * self._plane_bytes)
            steps[axis] *= max(min(fitting, self.blocks.steps[axis] // steps[axis]), 1)
        is_larger = tuple(steps) != self._pieces.steps
        return grid.even_grid(self.counts, tuple(steps)) if is_larger else self._pieces
