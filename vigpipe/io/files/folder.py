"""A tree of image files as a source, and as a sink."""

import posixpath
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import chain, count
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, BinaryIO, Literal

from vigpipe.errors import ImageError, StorageError, UnavailableError
from vigpipe.io.checksums import file_checksum
from vigpipe.io.files import formats, outputs
from vigpipe.io.files.formats.options import DEFAULT_OPTIONS, WriteOptions
from vigpipe.io.files.skipping import why_skip_file, why_skip_folder
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change, Entry, Item, Items, Kind, Receipt, Sink, Source
from vigpipe.storage import KeyRefusedError, Obstacle, Store, Stored
from vigpipe.storage.base import OWN_FOLDER
from vigpipe.storage.scratch import scratch_database

if TYPE_CHECKING:
    from vigpipe.optics.arrays import Pixels

_LARGE_OBJECT_BYTES = 16 * 2**20


@dataclass(frozen=True)
class FolderSource(Source):
    store: Store
    max_pixels: int
    avoid: Store | None = None
    """The output, which may lie inside."""
    only: str = ""
    """One file's name, if the source is that image alone."""

    @property
    def kind(self) -> Kind:
        return "files"

    def entries(self) -> Iterator[Entry]:
        listing = (
            [self.store.stat(self.only)]
            if self.only
            else self.store.walk(why_skip_folder, self.avoid)
        )
        return map(_entry, filter(None, listing))

    def entries_at(self, paths: Sequence[str]) -> Iterator[Entry]:
        """Those of these paths that `entries` would give, with no listing."""

        def look(path: str) -> Stored | Obstacle | None:
            folders = path.split("/")[:-1]
            if OWN_FOLDER in folders or any(map(why_skip_folder, folders)):
                return None
            if self.only not in ("", path) or self._is_output(posixpath.dirname(path)):
                return None
            try:
                return self.store.stat(path)
            except KeyRefusedError as error:
                return Obstacle(path, str(error), is_fault=True)

        return map(_entry, filter(None, self.store.map(look, paths)))

    def _is_output(self, folder: str) -> bool:
        is_inside = self.avoid and self.store.contains(self.avoid)
        return bool(self.avoid and is_inside and self.avoid.contains(self.store.child(folder)))

    def describe(self, entries: Sequence[Entry]) -> Iterator[Sequence[Frame] | Exception]:
        return self.store.map(self._describe, entries)

    def _describe(self, entry: Entry) -> Sequence[Frame] | Exception:
        try:
            with self.open(entry) as stream:
                return formats.describe(stream, entry.path, max_pixels=self.max_pixels)
        except (ImageError, StorageError) as error:
            return error

    def read(self, item: Item, indices: Sequence[int], *, reduced: bool) -> Iterator["Pixels"]:
        with self.open(item.entry) as stream:
            yield from formats.read(stream, item.entry.path, indices, reduced=reduced)

    def fingerprint(self, item: Item) -> str:
        with self.open(item.entry) as stream:
            return file_checksum(stream)

    def changed(
        self, item: Item, change: Change, writing: WriteOptions = DEFAULT_OPTIONS
    ) -> Iterator["Pixels"]:
        """The finished pixels of every frame, for a sink of arrays."""
        with self.open(item.entry) as stream:
            yield from formats.changed(stream, item.entry.path, len(item.frames), change, writing)

    @contextmanager
    def open(self, entry: Entry) -> Iterator[BinaryIO]:
        """The file as it was listed. Raises, on leaving too, if it has changed or gone."""
        try:
            with self.store.open_listed(Stored(entry.path, entry.size, entry.version)) as stream:
                yield stream
        except FileNotFoundError:
            raise UnavailableError("it went missing after it was listed") from None
        except KeyRefusedError as error:
            raise UnavailableError(str(error)) from error


@dataclass(frozen=True)
class FilesSink(Sink):
    """Each file under its own path, and in its own format if that can be written."""

    mirrors_paths = True

    source: FolderSource
    store: Store
    writing: WriteOptions = DEFAULT_OPTIONS

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        if not any(map(self._needs_place, items())):
            return
        if not self.store.folds_case() and all(map(self._keeps_its_name, items())):
            # Then no two can clash, and a huge archive is spared the table.
            yield from ((e.entry.path, e.entry.path) for e in items() if e.frames and not e.place)
            return
        fold = str.casefold if self.store.folds_case() else str
        with scratch_database("CREATE TABLE taken (key TEXT PRIMARY KEY) WITHOUT ROWID") as table:

            def claim(key: str) -> bool:
                added = table.execute("INSERT OR IGNORE INTO taken VALUES (?)", (fold(key),))
                return added.rowcount == 1

            last_folder = ""
            for item in items():
                if item.place and not self._needs_place(item):
                    claim(item.place)
                folder = posixpath.dirname(item.entry.path)
                if folder != last_folder:
                    last_folder = folder
                    while folder and claim(folder):
                        folder = posixpath.dirname(folder)
            # A file that keeps its name has the first right to it.
            for renamed in (False, True):
                for item in filter(self._needs_place, items()):
                    path, wanted = item.entry.path, self._name(item)
                    if (wanted != path) == renamed:
                        yield path, next(filter(claim, _possible_places(wanted)))

    def _keeps_its_name(self, item: Item) -> bool:
        return item.place in ("", item.entry.path) and self._name(item) == item.entry.path

    def sizes(self) -> Iterator[tuple[str, int]]:
        return outputs.sizes(self.store.list())

    def sizes_at(self, places: Sequence[str]) -> Iterator[tuple[str, int]]:
        sizes = self.store.map(lambda place: self._at(place).size(), places)
        return ((p, size) for p, size in zip(places, sizes, strict=True) if size is not None)

    def write(self, item: Item, change: Change) -> Receipt:
        writing = replace(self.writing, profiles=item.profiles, written_by=item.written_by)
        source = self._whole(item.entry)
        try:
            return self._at(item.place).write(source, item.entry.path, change, writing)
        except KeyRefusedError as error:
            raise UnavailableError(str(error)) from error

    @contextmanager
    def _whole(self, entry: Entry) -> Iterator[BinaryIO]:
        """To be read twice. A large object is copied to disk first, so that it is fetched once."""
        with self.source.open(entry) as stream, ExitStack() as stack:
            if not self.source.store.is_remote or entry.size <= _LARGE_OBJECT_BYTES:
                yield stream
                return
            try:
                copy = stack.enter_context(TemporaryFile())
                shutil.copyfileobj(stream, copy, _LARGE_OBJECT_BYTES)
                copy.seek(0)
            except OSError as error:
                cause = error.strerror or type(error).__name__
                raise StorageError(f"cannot use the temporary folder: {cause}") from error
            yield copy

    def delete(self, item: Item) -> None:
        self._at(item.place).delete()

    def checksum(self, item: Item) -> str:
        return self._at(item.place).checksum()

    def condition(self, item: Item) -> Literal["ours", "edited", "unreadable"]:
        output, receipt = self._at(item.place), item.receipt
        if not (size := output.size()):
            return "ours"
        is_alike = size == receipt.size
        if is_alike and receipt.output_hash == output.checksum():
            return "ours"
        if not output.is_readable(receipt):
            return "unreadable"
        return (
            "ours" if is_alike and not receipt.output_hash else "edited"
        )  # 0.1 kept only the size

    def set_aside(self, place: str, folder: Store) -> None:
        """Under a name that its content is part of, so that none replaces an earlier one."""
        output, (stem, ending) = self._at(place), posixpath.splitext(place)
        output.copy(folder, f"{stem}.{output.checksum().split()[-1][:8]}{ending}")

    def _at(self, place: str) -> outputs.FileOutput | outputs.StoreOutput:
        return outputs.output_at(self.store, place, self.source.max_pixels)

    def _name(self, item: Item) -> str:
        is_copied = self.writing.as_float and all(each.keep_because for each in item.frames)
        as_float = self.writing.as_float and not is_copied
        return formats.output_name(item.entry.path, as_float=as_float)

    def _needs_place(self, item: Item) -> bool:
        if not item.frames:
            return False
        wanted = self._name(item)
        return item.place != wanted and re.sub(r"~\d+(?=\.[^.]*$)", "", item.place) != wanted


def _entry(found: Stored | Obstacle) -> Entry:
    if isinstance(found, Stored):
        reason = why_skip_file(found.key.rpartition("/")[2])
        return Entry(found.key, found.version, found.size, reason)
    if found.is_fault:
        return Entry(found.key, found.reason, 0, fail_because=found.reason)
    return Entry(found.key, found.reason, 0, skip_because=found.reason)


def _possible_places(wanted: str) -> Iterator[str]:
    stem, ending = posixpath.splitext(wanted)
    return chain([wanted], (f"{stem}~{number}{ending}" for number in count(2)))
