"""Zarr to files: a TIFF for each plane, as in `images/17.tif`. A place is an entry's path."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

from vigpipe.errors import ImageError, UnavailableError
from vigpipe.io.checksums import checksum
from vigpipe.io.files import formats
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.protocols import Change, Gap, Item, Items, Receipt, Sink
from vigpipe.io.zarr.grid import Index
from vigpipe.io.zarr.mirror import place_at_own_path
from vigpipe.io.zarr.source import ZarrSource
from vigpipe.io.zarr.writing import combined
from vigpipe.storage import KeyRefusedError, Store


@dataclass(frozen=True)
class TiffSink(Sink):
    source: ZarrSource
    store: Store

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        return place_at_own_path(items)

    def sizes(self) -> Iterator[tuple[str, int]]:
        stored = Counter[str]()
        for file in self.store.list():
            found = self.source.position_of(file.key.removesuffix(".tif"))
            if found and file.key == f"{found[0].plane_name(found[1])}.tif":
                stored[found[0].path(found[0].blocks.cell(found[1]))] += file.size
        return iter(stored.items())

    def write(self, item: Item, change: Change) -> Receipt:
        block = self.source.block_of(item)
        stack, size, checksums = block.stack, 0, []
        mark = WriteOptions(profiles=item.profiles, written_by=item.written_by)

        def has_output(position: Index) -> bool:
            key = f"{stack.plane_name(position)}.tif"
            with suppress(FileNotFoundError, ImageError), self.store.open(key) as stream:
                return not stack.is_blank(next(formats.read(stream, key, [0], reduced=False)))
            return False

        try:
            with self.store.uploads() as put:
                for position, plane, is_changed in block.changed(change, has_output):
                    key = f"{stack.plane_name(position)}.tif"
                    if isinstance(plane, Gap) and plane.is_fault:
                        data = self.store.read_if_present(key) or b""  # an earlier run's stays
                    else:
                        if isinstance(plane, Gap):
                            plane = stack.array.blank(stack.plane_shape).view(stack.values.dtype)
                        is_marked = is_changed or item.frames[0].tags.corrected
                        data = formats.encode_tiff(plane, mark=mark if is_marked else None)
                        put(key, data)
                    size += len(data)
                    checksums.append((key, checksum(data)))
        except KeyRefusedError as error:
            raise UnavailableError(str(error)) from error
        return Receipt(size, block.fingerprint(), combined(checksums))

    def checksum(self, item: Item) -> str:
        block = self.source.block_of(item)
        keys = [f"{block.stack.plane_name(position)}.tif" for position in block.positions]
        files = zip(keys, self.store.read_many(keys), strict=True)
        return combined((key, checksum(data or b"")) for key, data in files)

    def delete(self, item: Item) -> None:
        names = {re.sub(r"/field_\d+$", "", frame.name) for frame in item.frames}
        name, _, numbers = item.place.rpartition("/")
        if stack := self.source.stacks.get(name):  # its frames may go by a `path` coordinate
            first = map(int, numbers.split("."))
            block = (
                range(at, at + step) for at, step in zip(first, stack.blocks.steps, strict=False)
            )
            names = set(map(stack.plane_name, product(*block)))
        gone = (
            each
            for each in names
            if each.startswith(f"{name}/") and not self.source.position_of(each)
        )
        self.store.delete_many(f"{each}.tif" for each in gone)
