"""What lies at one place of a folder of outputs: a file, or an OME-Zarr store."""

import posixpath
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import BinaryIO

from vigpipe.errors import ImageError, StorageError, UnavailableError
from vigpipe.io.checksums import checksum, file_checksum
from vigpipe.io.files import formats
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.skipping import is_system_file
from vigpipe.io.protocols import Change, Receipt
from vigpipe.storage import Store, Stored

_STORE = re.compile(r".*?\.zarr(?=/)")
_CHUNK = re.compile(r"(\d+/)?0/c/")
_ROOT = "zarr.json"


@dataclass(frozen=True)
class FileOutput:
    folder: Store
    place: str
    max_pixels: int

    def write(
        self,
        source: AbstractContextManager[BinaryIO],
        name: str,
        change: Change,
        writing: WriteOptions,
    ) -> Receipt:
        """It appears whole or not at all."""
        # The source closes first, so a change to it is noticed before the output appears.
        with self.folder.create(self.place) as target, source as stream:
            if not formats.rewrite(stream, name, target, change, writing):
                stream.seek(0)
                shutil.copyfileobj(stream, target, 1024 * 1024)
            return Receipt(target.seek(0, 2), file_checksum(stream), file_checksum(target))

    def size(self) -> int | None:
        found = self.folder.stat(self.place)
        return found.size if found else None

    def checksum(self) -> str:
        with self.folder.open(self.place) as stream:
            return file_checksum(stream)

    def is_readable(self, receipt: Receipt) -> bool:
        try:
            with self.folder.open(self.place) as stream:
                formats.check_pixels(stream, self.place, max_pixels=self.max_pixels)
        except UnavailableError as error:
            where = f"{self.folder.location}/{self.place}"
            raise StorageError(f"cannot check {where}: {error}") from error
        except ImageError:
            return False
        return True

    def copy(self, folder: Store, place: str) -> None:
        with self.folder.open(self.place) as stream, folder.create(place, durable=True) as target:
            shutil.copyfileobj(stream, target)

    def delete(self) -> None:
        self.folder.delete(self.place)


@dataclass(frozen=True)
class StoreOutput:
    """Its root's metadata is written last and deleted first, so it opens only when it is whole."""

    folder: Store
    place: str
    max_pixels: int

    @property
    def store(self) -> Store:
        return self.folder.child(self.place)

    def write(
        self,
        source: AbstractContextManager[BinaryIO],
        name: str,
        change: Change,
        writing: WriteOptions,
    ) -> Receipt:
        size, checksums, root = 0, {}, b""
        with source as stream:
            if self.store.stat(_ROOT):  # a damaged source must not cost its earlier output
                formats.check_pixels(stream, name, max_pixels=self.max_pixels)
            self.delete()
            try:
                with self.store.uploads() as upload:
                    for key, data in formats.as_ome_zarr(stream, name, change, writing):
                        size, checksums[key] = size + len(data), checksum(data)
                        if key == _ROOT:
                            root = data
                        else:
                            upload(key, data)
            except ImageError:
                self.delete()
                raise
            source_hash = file_checksum(stream)
        self.store.write(_ROOT, root)
        return Receipt(size, source_hash, _combined(checksums))

    def size(self) -> int | None:
        return sum(each.size for each in self._objects()) or None

    def checksum(self) -> str:
        keys = [each.key for each in self._objects()]
        if not keys:
            raise FileNotFoundError(self.store.location)
        checksums = self.store.map(lambda key: checksum(self.store.read(key)), keys, 8)
        return _combined(dict(zip(keys, checksums, strict=True)))

    def is_readable(self, receipt: Receipt) -> bool:
        """Whether its pixels are as written, as after someone has added labels or a table."""
        root = self.store.read_if_present(_ROOT) or b""
        has_images = b"multiscales" in root and root.rstrip().endswith(b"}")
        return has_images and self.checksum().split()[0] == receipt.output_hash.partition(" ")[0]

    def copy(self, folder: Store, place: str) -> None:
        folder.child(place).write_many((e.key, self.store.read(e.key)) for e in self._objects())
        folder.sync()

    def delete(self) -> None:
        self.store.delete(_ROOT)
        self.folder.delete_tree(self.place)

    def _objects(self) -> list[Stored]:
        return list(filter(_counts, self.store.list()))


def output_at(folder: Store, place: str, max_pixels: int) -> FileOutput | StoreOutput:
    return (StoreOutput if place.endswith(".zarr") else FileOutput)(folder, place, max_pixels)


def sizes(listing: Iterable[Stored]) -> Iterator[tuple[str, int]]:
    """(place, bytes) for each output."""
    stores: dict[str, int] = {}
    for found in listing:
        if not (store := ".zarr/" in found.key and _STORE.match(found.key)):
            yield found.key, found.size
        elif _counts(found):
            stores[store[0]] = stores.get(store[0], 0) + found.size
    yield from stores.items()


def _counts(found: Stored) -> bool:
    """What a file browser leaves in a store is no change to it."""
    return not is_system_file(posixpath.basename(found.key))


def _combined(checksums: dict[str, str]) -> str:
    """One checksum of a store's pixels, and one of all that it holds."""
    lines = sorted(f"{key} {each}\n" for key, each in checksums.items())
    parts = filter(_CHUNK.match, lines), lines
    return " ".join(checksum("".join(part).encode(errors="replace")) for part in parts)
