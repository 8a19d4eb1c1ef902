"""Files to Zarr: a variable `images`, with all that is known of each file as coordinates."""

import json
import posixpath
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.files.folder import FolderSource
from vigpipe.io.files.formats.writing import Writing
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change, Item, Items, Receipt, Sink
from vigpipe.io.zarr import coordinates, documents, slots
from vigpipe.io.zarr.documents import Json, Node
from vigpipe.io.zarr.hierarchy import documents_of, new_group
from vigpipe.io.zarr.publishing import Publisher
from vigpipe.io.zarr.relayout import Layouts
from vigpipe.io.zarr.shelves import DIMS, LOOSE, Shelf
from vigpipe.io.zarr.slots import Slot, group_of, slots_in
from vigpipe.io.zarr.stamp import Stamp, to_ranges
from vigpipe.io.zarr.tables import write_table
from vigpipe.io.zarr.wanted import Wanted
from vigpipe.storage.base import OWN_FOLDER, Store, join
from vigpipe.storage.scratch import scratch_database

FORMAT = 1
_RECORD = f"{OWN_FOLDER}/zarr-slots.json"
_ROWS_TABLE = (
    "CREATE TABLE rows (array TEXT, number INT, written INT, row TEXT, PRIMARY KEY (array, number))"
)
_UNKNOWN = Frame((), "")


@dataclass(frozen=True)
class GatherSink(Sink):
    source: FolderSource
    store: Store
    records: Store
    """The output folder, which keeps our working files."""
    mark_corrected: bool
    wanted: Wanted

    def __post_init__(self) -> None:
        self.wanted.check_names(DIMS)

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return slots.assign(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        record = self._record()
        outdated = self._layouts(record["lengths"]).outdated()
        for_several = dict.fromkeys(record["places_of_several_frames"], 0)
        shared = {slot: place for place in for_several for slot in slots_in(place)}
        for array, length in record["lengths"].items():
            if self._shelf(array).path in outdated:
                continue
            stored = self._shelf(array).sizes(length)
            for number in np.flatnonzero(stored):
                slot = Slot(array, int(number))
                if slot in shared:
                    for_several[shared[slot]] += int(stored[number])
                else:
                    yield str(slot), int(stored[number])
        yield from ((place, size) for place, size in for_several.items() if size)

    def has_new_layout(self) -> bool:
        return bool(self._layouts(self._record()["lengths"]).outdated())

    def begin(self, items: Items, *, overwriting: bool) -> None:
        layouts = self._layouts(self._keep_record(items))
        publisher = Publisher(self.store, layouts.headers)
        if layouts.outdated():
            self.records.delete_tree(LOOSE)
        layouts.renew(publisher)
        # New slots lie beyond the published length, so growth alone disturbs no reader.
        if overwriting:
            publisher.withdraw()

    def write(self, item: Item, change: Change) -> Receipt:
        frames = self.source.changed(item, change, Writing(as_float=bool(self.wanted.dtype)))
        stored = 0
        for slot, frame in zip(slots_in(item.place), frames, strict=True):
            shape, dtype = slots.frame_type(slot.array)
            if frame.shape != shape or frame.dtype.name not in (dtype.name, self.wanted.dtype):
                raise ImageError(
                    f"it decodes to {frame.shape} {frame.dtype}, not to what its header says"
                )
            stored += self._shelf(slot.array).put(slot.number, frame)
        return Receipt(stored, self.source.fingerprint(item))

    def checksum(self, item: Item) -> str:
        return ""

    def delete(self, item: Item) -> None:
        """Its slots are vacant once it is no item, and `finish` blanks those."""

    def finish(self, items: Items) -> None:
        lengths = self._keep_record(items)
        publisher = Publisher(self.store, self._layouts(lengths).headers)
        groups = {"", *map(group_of, lengths)}
        nodes = dict.fromkeys(groups, new_group())
        # Items come in order of path, but coordinates are written in order of slot.
        with scratch_database(_ROWS_TABLE) as table:
            table.executemany("INSERT INTO rows VALUES (?, ?, ?, ?)", _rows(items))
            for array, length in lengths.items():
                nodes |= self._complete(array, length, table, publisher)
        files = documents_of(nodes, consolidated=groups)
        last = publisher.own(files)
        publisher.put({key: data for key, data in files.items() if key not in last})
        publisher.publish(last)

    def _complete(
        self, array: str, length: int, table: sqlite3.Connection, publisher: Publisher
    ) -> dict[str, Node]:
        """Returns the metadata of an array and of its coordinates, by path."""
        group, shelf = group_of(array), self._shelf(array)
        missing, vacant = np.ones(length, bool), np.ones(length, bool)
        query = "SELECT number, written FROM rows WHERE array = ?"
        for number, written in table.execute(query, (array,)):
            missing[number], vacant[number] = not written, False
        shelf.settle(vacant, publisher)

        def row(number: int) -> Json:
            query = "SELECT row FROM rows WHERE array = ? AND number = ?"
            found = table.execute(query, (array, number)).fetchone()
            return json.loads(found[0]) if found else coordinates.to_row(_UNKNOWN)

        def put(chunks: dict[str, bytes]) -> None:
            publisher.put({join(group, key): data for key, data in chunks.items()})

        rows = map(row, range(length))
        columns = write_table("image", coordinates.COLUMNS, rows, {"image": length}, put)
        stamp = Stamp(self.mark_corrected, from_files=True, missing=to_ranges(missing))
        nodes = {join(group, name): node for name, node in columns.items()}
        return nodes | {shelf.path: stamp.on(shelf.array(length).header.node)}

    def _shelf(self, array: str) -> Shelf:
        return Shelf(self.store, self.records, array, self.wanted)

    def _layouts(self, arrays: Iterable[str]) -> Layouts:
        headers = {shelf.path: shelf.array().header for shelf in map(self._shelf, arrays)}
        return Layouts(self.store, self.records, headers)

    def _record(self) -> Json:
        record = documents.read_json(self.records, _RECORD) or {}
        if record.get("format") == FORMAT:
            return record
        return {"format": FORMAT, "lengths": {}, "places_of_several_frames": []}

    def _keep_record(self, items: Items) -> Mapping[str, int]:
        """Note what `sizes` cannot tell from a listing. Returns the length of each array."""
        earlier = self._record()
        lengths, several = Counter[str](), []
        for item in items():
            held = slots_in(item.place)
            for slot in held:
                lengths[slot.array] = max(lengths[slot.array], slot.number + 1)
            if len(held) > 1:
                several.append(item.place)
        # An array that all its files have left stays, as vacant slots, unless it lost its group.
        groups = set(map(group_of, lengths))
        for array, length in earlier["lengths"].items():
            if array in lengths or group_of(array) not in groups:
                lengths[array] = max(lengths[array], length)
        ordered = dict(sorted(lengths.items()))
        record = {"format": FORMAT, "lengths": ordered, "places_of_several_frames": several}
        if record != earlier:
            self.records.write(_RECORD, documents.encode(record), durable=True)
        return ordered


def _rows(items: Items) -> Iterator[tuple[str, int, bool, str]]:
    for item in items():
        held, path = slots_in(item.place), item.entry.path
        frames = item.frames if len(item.frames) == len(held) else [_UNKNOWN] * len(held)
        for index, (slot, frame) in enumerate(zip(held, frames, strict=True)):
            name = frame.name or (path if len(held) == 1 else f"{path}/{index}")
            stack = frame.stack or posixpath.dirname(path) or "."
            row = coordinates.to_row(replace(frame, name=name, stack=stack))
            yield *slot, item.written, json.dumps(row)
