"""One array of a store that is made from files, whose frames arrive one by one from any worker.

Where an object holds several frames, workers leave theirs loose in the working folder, and the
run's end packs them. So each object still has one writer.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod

import numpy as np

from vigpipe.errors import ImageError, StorageError
from vigpipe.io.axes import Axes
from vigpipe.io.zarr import coordinates, documents, grid, slots
from vigpipe.io.zarr.decoding import Array
from vigpipe.io.zarr.documents import Json
from vigpipe.io.zarr.encoding import stored_plane, writing
from vigpipe.io.zarr.header import Header, header_of
from vigpipe.io.zarr.hierarchy import Draft
from vigpipe.io.zarr.layout import choose_layout, output_header
from vigpipe.io.zarr.publishing import Publisher
from vigpipe.io.zarr.stamp import from_ranges, to_ranges
from vigpipe.io.zarr.wanted import Wanted
from vigpipe.optics.arrays import Mask, Pixels
from vigpipe.storage.base import OWN_FOLDER, Store, join

FORMAT = 1
DIMS = ("image", "y", "x", "channel")
LOOSE = f"{OWN_FOLDER}/zarr-loose"
_ANY_LENGTH = 2**40
_ARMFUL_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Shelf:
    store: Store
    records: Store
    name: str
    """As in `slots`."""
    wanted: Wanted

    @property
    def path(self) -> str:
        return join(slots.group_of(self.name), "images")

    def array(self, length: int = _ANY_LENGTH) -> Array:
        return Array(self.store, self.path, _header(self.name, length, self.wanted))

    def put(self, number: int, frame: Pixels) -> int:
        """Returns what `sizes` will say of the slot."""
        with writing(self._loose() if self._depth > 1 else self.array(), self._axes) as writer:
            writer.add((number,), frame)
        return self._frame_bytes if self._depth > 1 else writer.stored_bytes

    def sizes(self, length: int) -> np.ndarray:
        """Each slot's stored bytes. A packed frame has none of its own, and gives its raw size."""
        stored, sizes = _stored(self.array(length)), np.zeros(length, np.int64)
        if self._depth == 1:
            sizes[list(stored)] = list(stored.values())
            return sizes
        loose, packed = _stored(self._loose(length)), self._record()["sizes"]
        being_packed = {number // self._depth for number in loose}
        for index, size in stored.items():
            if size == packed.get(str(index)) or index in being_packed:
                sizes[index * self._depth : (index + 1) * self._depth] = self._frame_bytes
        sizes[[number for number, size in loose.items() if size]] = self._frame_bytes
        return sizes

    def settle(self, vacant: Mask, publisher: Publisher) -> None:
        """Pack the loose frames, and blank the old slots of files that moved to another array."""
        if self._depth > 1:
            self._pack(vacant, publisher)
        elif vacant.any():
            array = self.array(len(vacant))
            if stale := [index for index, _, _ in array.objects() if vacant[index[0]]]:
                publisher.withdraw()
                self.store.delete_many(join(self.path, array.header.key(each)) for each in stale)

    def _pack(self, vacant: Mask, publisher: Publisher) -> None:
        array, record = self.array(len(vacant)), self._record()
        loose = set(_stored(self._loose(len(vacant))))
        vacated = np.flatnonzero(vacant & ~from_ranges(record["vacant"], len(vacant))).tolist()
        if vacated:
            publisher.withdraw()
        indices = sorted({number // self._depth for number in (*loose, *vacated)})
        for index in indices:
            span = range(index * self._depth, min((index + 1) * self._depth, len(vacant)))
            with writing(array, self._axes) as writer:
                for number, frame in zip(span, self._frames(array, span, loose), strict=True):
                    writer.add((number,), np.zeros_like(frame) if vacant[number] else frame)
            record["sizes"][str(index)] = writer.stored_bytes
        if indices:
            self.store.sync()
            data = documents.encode(record | {"vacant": to_ranges(vacant)})
            self.records.write(self._record_key, data, durable=True)
            self.records.delete_tree(self._loose().path)

    def _frames(self, array: Array, span: range, loose: set[int]) -> Iterator[Pixels]:
        """The newest pixels of each slot."""
        shape = array.header.shape[1:]

        def newest(number: int) -> Pixels:
            if number in loose:
                return self._read_loose(number)
            if packed is None:
                return stored_plane(array, self._axes, (number,))
            return packed[number - part.start]

        step = max(_ARMFUL_BYTES // self._frame_bytes, 1)
        for part in (span[start : start + step] for start in range(0, len(span), step)):
            packed = None
            if not loose.issuperset(part):
                with suppress(ImageError):
                    packed = array.read((part, *grid.whole(shape)))
            yield from self.records.map(newest, part)

    def _read_loose(self, number: int) -> Pixels:
        loose = self._loose()
        try:
            return loose.read((range(number, number + 1), *grid.whole(loose.header.shape[1:])))[0]
        except ImageError as error:
            raise StorageError(f"{error}; delete {loose.location} and run again") from error

    def _loose(self, length: int = _ANY_LENGTH) -> Array:
        one_by_one = Wanted(self.wanted.dtype, plane_by_plane=True)
        path = f"{LOOSE}/{self.name.lstrip('/')}"
        return Array(self.records, path, _header(self.name, length, one_by_one))

    def _record(self) -> Json:
        record = documents.read_json(self.records, self._record_key) or {}
        is_known = record.get("format") == FORMAT
        return record if is_known else {"format": FORMAT, "sizes": {}, "vacant": ""}

    @property
    def _record_key(self) -> str:
        return f"{OWN_FOLDER}/zarr-packed/{self.name.lstrip('/')}.json"

    @property
    def _axes(self) -> Axes:
        return _axes_of(self.array().header)

    @property
    def _depth(self) -> int:
        return self.array().header.objects[0]

    @property
    def _frame_bytes(self) -> int:
        header = self.array().header
        return prod(header.shape[1:]) * header.dtype.itemsize


def _stored(array: Array) -> Counter[int]:
    """The bytes at each step along `image` in the grid of objects."""
    stored = Counter[int]()
    for index, size, _ in array.objects():
        stored[index[0]] += size
    return stored


def _axes_of(header: Header) -> Axes:
    return Axes((0,), tuple(range(1, len(header.shape))))


@lru_cache(maxsize=256)
def _header(name: str, length: int, wanted: Wanted) -> Header:
    shape, dtype = slots.frame_type(name)

    def of_length(count: int) -> Header:
        draft = Draft(
            shape=(count, *shape),
            chunks=(1, *shape),
            dtype=dtype if dtype.kind == "b" else wanted.dtype or dtype,
            dimension_names=DIMS[: len(shape) + 1],
            attributes={"coordinates": " ".join(coordinates.KINDS)},
        )
        return header_of(draft.node)

    endless = of_length(_ANY_LENGTH)
    layout = choose_layout(endless, _axes_of(endless), wanted, (1,))
    node = output_header(of_length(length), layout, codec=wanted.codec).node
    if layout.shards:
        return header_of(node)
    # zarr leaves this out for single bytes. Earlier stores state it, and a change of the
    # metadata would make all their frames look new to a run that reads them.
    first = {"name": "bytes", "configuration": {"endian": "little"}}
    codecs = {"codecs": [first, *node.document["codecs"][1:]]}
    return header_of(replace(node, document=node.document | codecs))
