"""An array seen as frames, and its division into blocks that are read and written together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from vigpipe.arrays.decoding import Array, Box, covering
from vigpipe.arrays.header import Index
from vigpipe.arrays.stamp import Stamp
from vigpipe.images.protocols import Change
from vigpipe.optics.arrays import Pixels

BLOCK_BYTES = 128 * 1024 * 1024
BLOCK_FRAMES = 1024
_MOST_DECODINGS_OF_A_CHUNK = 16


@dataclass(frozen=True)
class Stack:
    """A position is a frame's index along the counting axes: `image`, or OME's t, c and z.

    A block is a box of positions: one chunk's worth, or an even share of it if that is too much.
    """

    array: Array
    counting_axes: Index
    frame_axes: Index
    """y, x and perhaps channel."""
    pool: str
    """Its frames' `Frame.stack`."""
    coordinates: Mapping[str, Array] = field(default_factory=dict)
    levels: tuple[Array, ...] = ()
    """The smaller copies in a pyramid."""
    band_axis: int | None = None
    """Which part of a position counts the channels that `bands` names."""
    bands: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.array.path or "images"

    @cached_property
    def stamp(self) -> Stamp:
        return Stamp.of(self.array.header.node)

    @cached_property
    def counts(self) -> Index:
        return self.counted(self.array.header.shape)

    @cached_property
    def frame_shape(self) -> Index:
        return self.framed(self.array.header.shape)

    def counted(self, per_axis: Sequence[int]) -> Index:
        return tuple(per_axis[axis] for axis in self.counting_axes)

    def framed(self, per_axis: Sequence[int]) -> Index:
        return tuple(per_axis[axis] for axis in self.frame_axes)

    def in_array_order(self, counted: Index, framed: Index) -> Index:
        values = (*counted, *framed)
        return tuple(values[at] for at in self._array_order)

    def as_stored(self, frame: Pixels) -> Pixels:
        """A view of one frame that has the array's axes."""
        return frame[(None,) * len(self.counts)].transpose(self._array_order)

    def blocks(self) -> Iterator[Box]:
        if not self.counts:
            yield ()
            return
        # The first axis can be millions long, so it is not held in a list.
        first, *others = self._divisions
        along_others = [list(_spans(*division)) for division in others]
        for span in _spans(*first):
            yield from product([span], *along_others)

    def block_at(self, position: Index) -> Box:
        return tuple(_span(at, *cut) for at, cut in zip(position, self._divisions, strict=True))

    def holds(self, position: Index) -> bool:
        return len(position) == len(self.counts) and all(map(int.__lt__, position, self.counts))

    def path(self, block: Box) -> str:
        """Padded, so that the order of paths is the order of frames."""
        return f"{self.name}/{'.'.join(f'{span.start:09d}' for span in block) or '0'}"

    def frame_name(self, position: Index) -> str:
        return f"{self.name}/{'.'.join(map(str, position)) or '0'}"

    def objects_of(self, block: Box) -> tuple[slice, ...]:
        """The chunks or shards that hold a block, along the counting axes of their grid."""
        steps = self.counted(self.array.header.objects)
        return slices(tuple(map(covering, block, steps)))

    def read(self, block: Box, indices: Sequence[int]) -> Iterator[Pixels]:
        """Some of a block's frames, counted in C order."""
        if not len(indices):
            return
        corner = self.in_array_order(tuple(s.start for s in block), (0,) * len(self.frame_axes))
        beyond = self.in_array_order(tuple(s.stop for s in block), self.frame_shape)
        values = self.array.read(tuple(map(range, corner, beyond)))
        frames = values.transpose(self.counting_axes + self.frame_axes)
        offsets = list(product(*(range(len(span)) for span in block)))
        for index in indices:
            yield np.ascontiguousarray(frames[offsets[index]])

    def changed(self, block: Box, change: Change) -> Iterator[tuple[Index, Pixels]]:
        """Each frame of a block after the change, with its position. Blank pixels stay blank."""
        blank = self.array.header.blank
        needs_guard = bool(blank) and blank == blank  # a gain leaves zero and NaN as they are
        positions = list(product(*block))
        for index, pixels in enumerate(self.read(block, range(len(positions)))):
            blanks = pixels == blank if needs_guard else None
            result = change(index, pixels)
            if result is not None and blanks is not None:
                result[blanks] = blank
            yield positions[index], pixels if result is None else result

    @cached_property
    def _array_order(self) -> Index:
        return tuple(np.argsort(self.counting_axes + self.frame_axes).tolist())

    @cached_property
    def _divisions(self) -> list[tuple[int, int, int]]:
        """Along each counting axis, the lengths of the array, of a chunk and of a block."""
        header = self.array.header
        chunk = self.counted(header.chunks)
        # A block smaller than one chunk would save no memory: the chunk is decoded whole.
        room = max(BLOCK_BYTES // header.dtype.itemsize, prod(header.chunks))
        most_frames = max(BLOCK_FRAMES, -(-prod(chunk) // _MOST_DECODINGS_OF_A_CHUNK))
        frames = min(room // prod(self.frame_shape), most_frames)
        steps: list[int] = []
        for length in reversed(chunk):
            shares = -(-length // max(frames, 1))
            steps.insert(0, -(-length // shares))
            frames //= steps[0]
        return list(zip(self.counts, chunk, steps, strict=True))


def slices(box: Box) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in box)


def _span(at: int, count: int, chunk: int, step: int) -> range:
    first = at - at % chunk
    start = at - (at - first) % step
    return range(start, min(start + step, first + chunk, count))


def _spans(count: int, chunk: int, step: int) -> Iterator[range]:
    start = 0
    while start < count:
        span = _span(start, count, chunk, step)
        yield span
        start = span.stop
