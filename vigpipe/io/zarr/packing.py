"""One array of a store that is made from files, whose frames arrive one by one from any worker.

Where an object holds several frames, workers leave theirs loose in the working folder, and the
run's end packs them. So each object still has one writer.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import lru_cache
from math import prod

import numpy as np

from vigpipe.errors import ImageError, OutageError, StorageError, UnavailableError
from vigpipe.io.axes import Axes
from vigpipe.io.zarr import coordinates, grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Json, Node, read_record, write_record
from vigpipe.io.zarr.hierarchy import new_array
from vigpipe.io.zarr.layout import choose_layout, output_array
from vigpipe.io.zarr.positions import group_of
from vigpipe.io.zarr.publishing import Publisher
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.io.zarr.stamp import from_ranges, to_ranges
from vigpipe.io.zarr.writing import writing
from vigpipe.optics.arrays import Mask, Pixels
from vigpipe.storage.base import OWN_FOLDER, Store, join

DIMS = ("image", "y", "x", "channel")
LOOSE = f"{OWN_FOLDER}/zarr-loose"
_ANY_LENGTH = 2**40
_READ_BYTES = 64 * 2**20


class PackedArray:
    def __init__(
        self, store: Store, out: Store, name: str, output: OutputSettings, length: int = _ANY_LENGTH
    ) -> None:
        """`name` is as in `positions`."""
        plain, path = name.lstrip("/"), join(group_of(name), "images")
        self.array = _array(store, path, plain, length, output)
        one_by_one = OutputSettings(output.dtype, plane_by_plane=True)
        self._loose = _array(out, f"{LOOSE}/{plain}", plain, length, one_by_one)
        self._out, self._record_name = out, f"zarr-packed/{plain}"
        self._axes, self._depth = _axes_of(self.array), self.array.objects[0]
        self._frame_bytes = prod(self.array.shape[1:]) * self.array.dtype.itemsize

    def put(self, index: int, frame: Pixels) -> int:
        """Returns what `sizes` will say of it."""
        with writing(self._loose if self._depth > 1 else self.array, self._axes) as writer:
            writer.add((index,), frame)
        return self._frame_bytes if self._depth > 1 else writer.size

    def get(self, index: int) -> Pixels:
        box = (range(index, index + 1), *grid.whole(self.array.shape[1:]))
        is_loose = self._depth > 1 and any(self._loose.listing(box))
        return (self._loose if is_loose else self.array).read(box)[0]

    def sizes(self) -> np.ndarray:
        """Each frame's stored bytes. A packed one has none of its own, and gives its raw size."""
        stored, sizes = _stored(self.array), np.zeros(self.array.shape[0], np.int64)
        if self._depth == 1:
            sizes[list(stored)] = list(stored.values())
            return sizes
        loose, packed = _stored(self._loose), self._record()["sizes"]
        being_packed = {index // self._depth for index in loose}
        for number, size in stored.items():
            if size == packed.get(str(number)) or number in being_packed:
                sizes[number * self._depth : (number + 1) * self._depth] = self._frame_bytes
        sizes[[index for index, size in loose.items() if size]] = self._frame_bytes
        return sizes

    def settle(self, vacant: Mask, publisher: Publisher) -> None:
        """Pack the loose frames, and blank those of files that moved to another array."""
        if self._depth > 1:
            self._pack(vacant, publisher)
        elif vacant.any() and (stale := [f.key for at, f in self.array.listing() if vacant[at[0]]]):
            publisher.withdraw()
            self.array.store.delete_many(stale)

    def _pack(self, vacant: Mask, publisher: Publisher) -> None:
        record, loose = self._record(), set(_stored(self._loose))
        vacated = np.flatnonzero(vacant & ~from_ranges(record["vacant"], len(vacant))).tolist()
        if vacated:
            publisher.withdraw()
        elif not loose:
            return
        packed = self.array.as_listed()
        for number in sorted({index // self._depth for index in (*loose, *vacated)}):
            span = range(number * self._depth, min((number + 1) * self._depth, len(vacant)))
            with writing(self.array, self._axes) as writer:
                for index, frame in zip(span, self._newest(packed, span, loose), strict=True):
                    writer.add((index,), np.zeros_like(frame) if vacant[index] else frame)
            record["sizes"][str(number)] = writer.size
        self.array.store.sync()
        write_record(self._out, self._record_name, sizes=record["sizes"], vacant=to_ranges(vacant))
        self._out.delete_tree(self._loose.path)

    def _newest(self, packed: Array, span: range, loose: Collection[int]) -> Iterator[Pixels]:
        whole, listed = grid.whole(packed.shape[1:]), self._loose.without(())

        def read_packed(part: range) -> Pixels:
            try:
                return packed.read((part, *whole))
            except UnavailableError as error:
                raise OutageError(f"{packed.store.location}: {error}") from error
            except ImageError:  # `verify` finds what is lost with a damaged chunk
                if len(part) == 1:
                    return packed.blank((1, *packed.shape[1:]))
                return np.concatenate([read_packed(range(at, at + 1)) for at in part])

        def read_loose(index: int) -> Pixels:
            try:
                return listed.read((range(index, index + 1), *whole))[0]
            except ImageError as error:
                raise StorageError(f"{error}; delete {listed.location} and run again") from error

        step = max(_READ_BYTES // self._frame_bytes, 1)
        for part in (span[start : start + step] for start in range(0, len(span), step)):
            new = [index for index in part if index in loose]
            frames = dict(zip(part, read_packed(part), strict=True)) if len(new) < len(part) else {}
            frames.update(zip(new, self._out.map(read_loose, new), strict=True))
            yield from map(frames.__getitem__, part)

    def _record(self) -> Json:
        return read_record(self._out, self._record_name) or {"sizes": {}, "vacant": ""}


def _stored(array: Array) -> Counter[int]:
    """The bytes at each step along `image` in the grid of objects."""
    stored = Counter[int]()
    for index, found in array.listing():
        stored[index[0]] += found.size
    return stored


def _axes_of(array: Array) -> Axes:
    return Axes((0,), tuple(range(1, len(array.shape))))


def _array(store: Store, path: str, name: str, length: int, output: OutputSettings) -> Array:
    endless, source = (
        Array(store, path, _node(name, n, output.dtype)) for n in (_ANY_LENGTH, length)
    )
    layout = choose_layout(endless, _axes_of(endless), output, (1,))
    node = output_array(source, store, layout, replace(output, dtype=None)).node
    if not layout.shards:
        # zarr leaves this out for single bytes. Earlier stores state it, and a change of the
        # metadata would make all their frames look new to a run that reads them.
        codecs = [{"name": "bytes", "configuration": {"endian": "little"}}]
        node = replace(
            node, document=node.document | {"codecs": codecs + node.document["codecs"][1:]}
        )
    return Array(store, path, node)


@lru_cache(maxsize=256)
def _node(name: str, length: int, as_dtype: str | None) -> Node:
    sides, _, dtype = name.partition("-")
    shape = tuple(map(int, sides.split("x")))
    return new_array(
        {},
        shape=(length, *shape),
        chunks=(1, *shape),
        dtype=dtype if dtype == "bool" else as_dtype or dtype,
        dimension_names=DIMS[: len(shape) + 1],
        attributes={"coordinates": " ".join(coordinates.KINDS)},
    )[1]
