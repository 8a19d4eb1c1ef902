"""Files to Zarr: a variable `images`, with all that is known of each file as coordinates."""

import json
import posixpath
import sqlite3
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from vigpipe.arrays import coordinates, documents, slots
from vigpipe.arrays.documents import Json, Node
from vigpipe.arrays.encoding import frame_chunks, new_header, write_chunks
from vigpipe.arrays.header import Header
from vigpipe.arrays.hierarchy import documents_of, new_group
from vigpipe.arrays.publishing import Publisher
from vigpipe.arrays.slots import Slot, group_of, slots_in
from vigpipe.arrays.stamp import Stamp, to_ranges
from vigpipe.arrays.tables import write_table
from vigpipe.errors import ImageError
from vigpipe.images.frames import Frame
from vigpipe.images.protocols import Change, Item, Items, Source
from vigpipe.storage.base import OWN_FOLDER, Store, join
from vigpipe.storage.scratch import scratch_database

FORMAT = 1
_RECORD = f"{OWN_FOLDER}/zarr-slots.json"
_ROWS_TABLE = (
    "CREATE TABLE rows (array TEXT, number INT, written INT, row TEXT, PRIMARY KEY (array, number))"
)
_UNKNOWN = Frame((), "")


@dataclass(frozen=True)
class GatherSink:
    source: Source
    store: Store
    records: Store
    """The output folder, which keeps our working files."""
    mark_corrected: bool

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return slots.assign(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        record = self._record()
        for_several = dict.fromkeys(record["places_of_several_frames"], 0)
        shared = {slot: place for place in for_several for slot in slots_in(place)}
        for array, length in record["lengths"].items():
            header, stored = _images_header(array, length), np.zeros(length, np.int64)
            for found in self.store.child(_images_path(array)).list():
                if (index := header.index(found.key)) is not None:
                    stored[index[0]] += found.size
            for number in np.flatnonzero(stored):
                slot = Slot(array, int(number))
                if slot in shared:
                    for_several[shared[slot]] += int(stored[number])
                else:
                    yield str(slot), int(stored[number])
        yield from ((place, size) for place, size in for_several.items() if size)

    def begin(self, items: Items, *, overwriting: bool) -> None:
        lengths = self._keep_record(items)
        # New slots lie beyond the published length, so growth alone disturbs no reader.
        if overwriting:
            Publisher(self.store, map(_images_path, lengths)).withdraw()

    def write(self, item: Item, change: Change) -> int:
        frames = self.source.read(item, range(len(item.frames)), reduced=False)
        stored = 0
        for index, (slot, pixels) in enumerate(zip(slots_in(item.place), frames, strict=True)):
            header = _images_header(slot.array, 1)
            if (pixels.shape, pixels.dtype.name) != (header.shape[1:], header.dtype.name):
                raise ImageError(
                    f"it decodes to {pixels.shape} {pixels.dtype}, not to what its header says"
                )
            changed = change(index, pixels)
            frame = pixels if changed is None else changed
            corner = (slot.number,) + (0,) * frame.ndim
            stored += write_chunks(
                self.store, _images_path(slot.array), header, corner, frame[None]
            )
        return stored

    def finish(self, items: Items) -> None:
        lengths = self._keep_record(items)
        publisher = Publisher(self.store, map(_images_path, lengths))
        groups = {"", *map(group_of, lengths)}
        nodes = dict.fromkeys(groups, new_group())
        # Items come in order of path, but coordinates are written in order of slot.
        with scratch_database(_ROWS_TABLE) as table:
            table.executemany("INSERT INTO rows VALUES (?, ?, ?, ?)", _rows(items))
            for array, length in lengths.items():
                nodes |= self._write_coordinates(array, length, table, publisher)
        files = documents_of(nodes, consolidated=groups)
        last = publisher.own(files)
        publisher.put({key: data for key, data in files.items() if key not in last})
        publisher.publish(last)

    def _write_coordinates(
        self, array: str, length: int, table: sqlite3.Connection, publisher: Publisher
    ) -> dict[str, Node]:
        """Returns the metadata of the coordinates and of their images, by path."""
        group, missing, vacant = group_of(array), np.ones(length, bool), np.ones(length, bool)

        def rows() -> Iterator[Json]:
            query = "SELECT written, row FROM rows WHERE array = ? AND number = ?"
            for number in range(length):
                found = table.execute(query, (array, number)).fetchone()
                if found:
                    missing[number], vacant[number] = not found[0], False
                yield json.loads(found[1]) if found else coordinates.to_row(_UNKNOWN)

        def put(chunks: dict[str, bytes]) -> None:
            publisher.put({join(group, key): data for key, data in chunks.items()})

        columns = write_table("image", coordinates.COLUMNS, rows(), {"image": length}, put)
        images = _images_header(array, length)
        if vacant.any():
            self._clear(array, images, vacant, publisher)
        stamp = Stamp(self.mark_corrected, from_files=True, missing=to_ranges(missing))
        nodes = {join(group, name): node for name, node in columns.items()}
        return nodes | {_images_path(array): stamp.on(images.node)}

    def _clear(self, array: str, header: Header, vacant: np.ndarray, publisher: Publisher) -> None:
        """Delete the pixels left in the old slots of files that have moved to another array."""
        chunks = self.store.child(_images_path(array))
        for key in [f.key for f in chunks.list() if (i := header.index(f.key)) and vacant[i[0]]]:
            publisher.withdraw()
            chunks.delete(key)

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


def _images_path(array: str) -> str:
    return join(group_of(array), "images")


@lru_cache(maxsize=256)
def _images_header(array: str, length: int) -> Header:
    shape, dtype = slots.frame_type(array)
    dims = ["image", "y", "x", "channel"][: len(shape) + 1]
    attributes = {"coordinates": " ".join(coordinates.KINDS)}
    return new_header((length, *shape), (1, *frame_chunks(shape, dtype)), dtype, dims, attributes)


def _rows(items: Items) -> Iterator[tuple[str, int, bool, str]]:
    for item in items():
        held, path = slots_in(item.place), item.entry.path
        frames = item.frames if len(item.frames) == len(held) else [_UNKNOWN] * len(held)
        for index, (slot, frame) in enumerate(zip(held, frames, strict=True)):
            name = frame.name or (path if len(held) == 1 else f"{path}/{index}")
            stack = frame.stack or posixpath.dirname(path) or "."
            row = coordinates.to_row(replace(frame, name=name, stack=stack))
            yield *slot, item.written, json.dumps(row)
