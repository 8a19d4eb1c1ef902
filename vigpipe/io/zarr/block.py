"""Read and change the frames of one block, from exactly the chunks that were listed."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, product
from math import prod

import numpy as np

from vigpipe.errors import ImageError, UnavailableError
from vigpipe.io.protocols import Change, Gap
from vigpipe.io.zarr import fingerprints, grid, versions
from vigpipe.io.zarr.grid import Box, ChunkGrid, Index
from vigpipe.io.zarr.stack import Stack
from vigpipe.optics.arrays import Pixels

_READS_AT_ONCE = 16
_BLANK = Gap("it holds only the fill value", is_fault=False)
_VANISHED = Gap(
    "its pixels have vanished from the source; its output stays until you delete it", is_fault=True
)
_LOST = Gap("it failed in the run that wrote this store", is_fault=True)


class Block:
    """Its frames are counted in C order, and then by field."""

    def __init__(self, stack: Stack, box: Box, version: str) -> None:
        self.stack, self.box, self.positions = stack, box, list(product(*box))
        self.array = stack.array.without(versions.unlisted_objects(stack, box, version))
        self._numbers = {position: number for number, position in enumerate(self.positions)}
        self._checksums: list[str] = []

    def read(self, indices: Sequence[int]) -> Iterator[Pixels | Gap]:
        stack = self.stack
        parts = stack.fields or (grid.whole(stack.plane_shape),)
        places = [(self.positions[at // len(parts)], parts[at % len(parts)]) for at in indices]
        is_all = len(places) == len(self.positions) and not stack.fields
        for pixels in self._read(places, stack.reads if is_all else stack.pieces):
            yield pixels if isinstance(pixels, Gap) else stack.values.masked(pixels)

    def changed(
        self, change: Change, has_output: Callable[[Index], bool]
    ) -> Iterator[tuple[Index, Pixels | Gap, bool]]:
        """Each plane's position, its pixels after the change, and whether that changed any.

        A blank plane that `has_output` has lost its chunk, which is a fault.
        If none can be read, nothing is given and the first cause is raised.
        """

        def noted(index: int, pixels: Pixels | Gap) -> Pixels | None:
            self._checksums.append(fingerprints.of_frame(pixels))
            return change(index, pixels)

        whole = grid.whole(self.stack.plane_shape)
        planes = self._read([(position, whole) for position in self.positions], self.stack.reads)
        waiting: list[tuple[Index, Pixels | Gap, bool]] = []
        for number, (position, plane) in enumerate(zip(self.positions, planes, strict=True)):
            if plane is _BLANK and has_output(position):
                plane = _VANISHED
            result = self._change(position, plane, noted)
            waiting.append((position, plane if result is None else result, result is not None))
            if not (isinstance(plane, Gap) and plane.is_fault) or len(waiting) <= number:
                yield from waiting
                waiting.clear()
        if waiting and isinstance(first := waiting[0][1], Gap):
            raise ImageError(first.reason)

    def corrected(self, planes: Box, change: Change) -> Pixels:
        """Some of its planes after the change, as an output array would hold them."""
        stack, whole = self.stack, grid.whole(self.stack.plane_shape)
        positions, made = list(product(*planes)), []
        read = self._read([(position, whole) for position in positions], stack.pieces)
        for position, plane in zip(positions, read, strict=True):
            if isinstance(plane, Gap) and plane.is_fault:
                raise ImageError(f"{stack.plane_name(position)} cannot be read: {plane.reason}")
            if isinstance(plane, Gap):
                made.append(np.full(stack.plane_shape, stack.fill, stack.values.dtype))
            else:
                result = self._change(position, plane, change)
                made.append(plane if result is None else result)
        values = np.stack(made) if len(made) > 1 else made[0]
        values = values.reshape(*map(len, planes), *stack.plane_shape)
        return stack.axes.as_stored(values.astype(stack.output_dtype, copy=False))

    def fingerprint(self) -> str:
        """Of the frames that `changed` has read. If it was not called, they are read now."""
        frames = self.read(range(len(self.positions) * self.stack.frames_a_plane))
        checksums = self._checksums or [*map(fingerprints.of_frame, frames)]
        return fingerprints.of_block(checksums, versions.metadata_digest(self.stack))

    def _change(self, position: Index, plane: Pixels | Gap, change: Change) -> Pixels | None:
        stack, first = self.stack, self._numbers[position] * self.stack.frames_a_plane
        if isinstance(plane, Gap):
            for index in range(first, first + stack.frames_a_plane):
                change(index, plane)
            return None
        result = None
        if not stack.fields and (result := change(first, stack.values.masked(plane))) is not None:
            result = stack.values.unmasked(result, plane)
        # Each field is cut from the source, so a pixel that two share is corrected only once.
        for index, box in enumerate(stack.fields, first):
            pixels = plane[grid.slices(box)].copy()
            if (field := change(index, _BLANK if stack.is_blank(pixels) else pixels)) is not None:
                result = plane.astype(field.dtype) if result is None else result
                result[grid.slices(box)] = field
        if result is not None and self.array.unlisted:
            self._refill(position, result)
        return result

    def _refill(self, position: Index, plane: Pixels) -> None:
        """A chunk that was never written holds no light, even where the fill value is zero."""
        axes, box = self.stack.axes, grid.single(position)
        for index in self.array.indices(self.stack.box_in(self.array, box)):
            if index in (self.array.unlisted or ()):
                tile = axes.framed(grid.cell_box(index, self.array.objects))
                plane[grid.slices(tile)] = self.stack.fill

    def _read(self, places: list[tuple[Index, Box]], cells: ChunkGrid) -> Iterator[Pixels | Gap]:
        """Parts of planes. Those that follow each other in one cell are decoded together."""
        stack = self.stack

        def fetch(run: tuple[Box, Box, list[Index]]) -> list[Pixels | Gap]:
            cell, part, positions = run
            try:
                stored = self.array.read(stack.axes.in_array_order(cell, part))
            except UnavailableError:
                raise
            except ImageError as error:
                if cells is stack.pieces:
                    return [Gap(str(error), is_fault=True)] * len(positions)
                return list(self._read([(at, part) for at in positions], stack.pieces))
            planes = stack.axes.as_planes(stored).view(stack.values.dtype)
            return [self._plane(planes[grid.offset(at, cell)], at) for at in positions]

        runs = (
            (grid.overlap(cell, self.box), part, [position for position, _ in run])
            for (cell, part), run in groupby(places, lambda each: (cells.cell(each[0]), each[1]))
        )
        at_once = min(max(stack.fitting(prod(cells.steps)), 1), _READS_AT_ONCE)
        for planes in self.array.store.map(fetch, runs, at_once):
            yield from planes

    def _plane(self, pixels: Pixels, position: Index) -> Pixels | Gap:
        if not self.stack.is_blank(pixels):
            return np.ascontiguousarray(pixels)
        return _LOST if self.stack.missing[position] else _BLANK
