"""Files to Zarr: a variable `images`, with all that is known of each file as coordinates."""

import json
import posixpath
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.checksums import checksum
from vigpipe.io.files.folder import FolderSource
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change, Item, Items, Receipt, Sink
from vigpipe.io.zarr import coordinates
from vigpipe.io.zarr.documents import Json, Node, read_record, write_record
from vigpipe.io.zarr.hierarchy import documents_of, new_group
from vigpipe.io.zarr.packing import DIMS, LOOSE, PackedArray
from vigpipe.io.zarr.positions import assign, group_of, positions_in
from vigpipe.io.zarr.publishing import Publisher
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.io.zarr.stamp import Stamp, to_ranges
from vigpipe.io.zarr.tables import write_table
from vigpipe.storage.base import Store, join
from vigpipe.storage.scratch import scratch_database

_RECORD = "zarr-slots"
_ROWS_TABLE = (
    "CREATE TABLE rows (array TEXT, number INT, written INT, row TEXT, PRIMARY KEY (array, number))"
)
_UNKNOWN = Frame((), "")


@dataclass(frozen=True)
class IngestSink(Sink):
    source: FolderSource
    store: Store
    out: Store
    """The output folder, which keeps our working files."""
    mark_corrected: bool
    output: OutputSettings

    def __post_init__(self) -> None:
        self.output.check_names(DIMS)

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return assign(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        record, stored = self._record(), Counter[str]()
        outdated = self._publisher(record["lengths"]).outdated()
        several = record["places_of_several_frames"]
        places = {position: place for place in several for position in positions_in(place)}
        for name, length in record["lengths"].items():
            packed = self._packed(name, length)
            for index, size in enumerate(() if packed.array.path in outdated else packed.sizes()):
                if (name, index) in places:
                    stored[places[name, index]] += int(size)
                elif size:
                    yield f"{name}:{index}", int(size)
        yield from (+stored).items()

    def has_new_layout(self) -> bool:
        return bool(self._publisher(self._record()["lengths"]).outdated())

    def begin(self, items: Items, *, overwriting: bool) -> None:
        publisher = self._publisher(self._keep_record(items))
        if publisher.outdated():
            self.out.delete_tree(LOOSE)
        publisher.empty_outdated()
        # New frames lie beyond the published length, so growth alone disturbs no reader.
        if overwriting:
            publisher.withdraw()

    def write(self, item: Item, change: Change) -> Receipt:
        frames = self.source.changed(item, change, WriteOptions(as_float=bool(self.output.dtype)))
        size, checksums = 0, []
        for (name, index), frame in zip(positions_in(item.place), frames, strict=True):
            packed, dtypes = self._packed(name), (name.partition("-")[2], self.output.dtype)
            if frame.shape != packed.array.shape[1:] or frame.dtype.name not in dtypes:
                raise ImageError(
                    f"it decodes to {frame.shape} {frame.dtype}, not to what its header says"
                )
            frame = np.ascontiguousarray(frame, packed.array.dtype)
            size += packed.put(index, frame)
            checksums.append(checksum(frame.data))
        return Receipt(size, self.source.fingerprint(item), checksum("".join(checksums).encode()))

    def checksum(self, item: Item) -> str:
        """Of the pixels, since a frame may share its object with others."""
        frames = (self._packed(name).get(index) for name, index in positions_in(item.place))
        checksums = (checksum(np.ascontiguousarray(frame).data) for frame in frames)
        return checksum("".join(checksums).encode())

    def delete(self, item: Item) -> None:
        """Its positions are vacant once it is no item, and `finish` blanks those."""

    def finish(self, items: Items) -> None:
        lengths = self._keep_record(items)
        publisher, groups = self._publisher(lengths), {"", *map(group_of, lengths)}
        nodes = dict.fromkeys(groups, new_group())
        stamps: dict[str, Stamp] = defaultdict(lambda: Stamp(self.mark_corrected, from_files=True))
        # Items come in order of path, but coordinates are written in order of position.
        with scratch_database(_ROWS_TABLE) as table:
            for item in items():
                for row in _rows(item):
                    table.execute("INSERT INTO rows VALUES (?, ?, ?, ?)", row)
                    stamps[row[0]] = stamps[row[0]].with_item(item)
            for name, length in lengths.items():
                nodes |= self._complete(name, length, stamps[name], table, publisher)
        files = documents_of(nodes, consolidated=groups)
        last = publisher.own(files)
        publisher.put({key: data for key, data in files.items() if key not in last})
        publisher.publish(last)

    def _complete(
        self, name: str, length: int, stamp: Stamp, table: sqlite3.Connection, publisher: Publisher
    ) -> dict[str, Node]:
        """Returns the metadata of an array and of its coordinates, by path."""
        group, packed = group_of(name), self._packed(name, length)
        missing, vacant = np.ones(length, bool), np.ones(length, bool)
        query = "SELECT number, written FROM rows WHERE array = ?"
        for index, written in table.execute(query, (name,)):
            missing[index], vacant[index] = not written, False
        packed.settle(vacant, publisher)

        def row(index: int) -> Json:
            query = "SELECT row FROM rows WHERE array = ? AND number = ?"
            found = table.execute(query, (name, index)).fetchone()
            return json.loads(found[0]) if found else coordinates.to_row(_UNKNOWN)

        def put(chunks: dict[str, bytes]) -> None:
            publisher.put({join(group, key): data for key, data in chunks.items()})

        rows = map(row, range(length))
        columns = write_table("image", coordinates.COLUMNS, rows, {"image": length}, put)
        images = replace(stamp, missing=to_ranges(missing)).on(packed.array.node)
        return {join(group, each): node for each, node in (columns | {"images": images}).items()}

    def _packed(self, name: str, *length: int) -> PackedArray:
        return PackedArray(self.store, self.out, name, self.output, *length)

    def _publisher(self, names: Iterable[str]) -> Publisher:
        return Publisher(self.store, self.out, (self._packed(name).array for name in names))

    def _record(self) -> Json:
        return read_record(self.out, _RECORD) or {"lengths": {}, "places_of_several_frames": []}

    def _keep_record(self, items: Items) -> Mapping[str, int]:
        """Note what `sizes` cannot tell from a listing. Returns the length of each array."""
        earlier = self._record()
        lengths, several = Counter[str](), []
        for item in items():
            positions = positions_in(item.place)
            for name, index in positions:
                lengths[name] = max(lengths[name], index + 1)
            if len(positions) > 1:
                several.append(item.place)
        # An array that all its files have left stays, vacant, unless it lost its group.
        groups = set(map(group_of, lengths))
        for name, length in earlier["lengths"].items():
            if name in lengths or group_of(name) not in groups:
                lengths[name] = max(lengths[name], length)
        ordered = dict(sorted(lengths.items()))
        if (record := {"lengths": ordered, "places_of_several_frames": several}) != earlier:
            write_record(self.out, _RECORD, **record)
        return ordered


def row_of(item: Item, index: int) -> Json:
    """The coordinates of one of a file's frames."""
    frame, path = item.frames[index], item.entry.path
    name = frame.name or (path if len(item.frames) == 1 else f"{path}/{index}")
    stack = frame.stack or posixpath.dirname(path) or "."
    return coordinates.to_row(replace(frame, name=name, stack=stack))


def _rows(item: Item) -> Iterator[tuple[str, int, bool, str]]:
    positions = positions_in(item.place)
    if len(item.frames) != len(positions):
        item = replace(item, frames=[_UNKNOWN] * len(positions))
    for index, position in enumerate(positions):
        yield *position, item.written, json.dumps(row_of(item, index))
