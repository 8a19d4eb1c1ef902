"""The ledger: a record for every entry, in parts that workers read and write by themselves.

    ledger/manifest.json   the parts, in order. Replacing it is what commits a change
    ledger/parts/          each part's records, under a digest of them and never changed
    ledger/journal/        records that batches have written since, a file for each batch
    ledger/headers/        headers read by a scan that has not ended
    ledger/sums/           what the stages have worked out from each part

New entries join the last part, so that a run rewrites only the parts that it touches. A record is
journalled only after the output that it describes, so a crash can lose work but never claim any.
"""

import gzip
import io
import json
import posixpath
import re
import zlib
from bisect import bisect_left, bisect_right
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, Self

from vigpipe.errors import VigpipeError
from vigpipe.io.checksums import checksum
from vigpipe.state.records import Record, Stub
from vigpipe.state.workspace import digest, to_json
from vigpipe.storage import Store

ROWS_A_PART = 4096
"""A part has about this many rows of the catalogue: a fifth of a second's work to read whole."""
FOLDER = "ledger"
_MANIFEST = "manifest.json"
_CACHE_BYTES = 16 * 2**20
_DAMAGE = (EOFError, gzip.BadGzipFile, zlib.error, ValueError)
_ENDING = re.compile(r"(~\d+)?\.[^./]*$")


class Records:
    """The records of one file, by path. Each stays a line of text until it is asked for."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.stubs: dict[str, Stub] = {}
        self.lines: dict[str, str] = {}
        for record in records:
            self.put(record)

    def __len__(self) -> int:
        return len(self.stubs)

    def __iter__(self) -> Iterator[Record]:
        return map(self.__getitem__, sorted(self.stubs))

    def __getitem__(self, path: str) -> Record:
        return Record.from_json(self.lines[path])

    def __delitem__(self, path: str) -> None:
        del self.stubs[path], self.lines[path]

    def put(self, record: Record) -> None:
        path = record.entry.path
        self.stubs[path], self.lines[path] = record.stub(), record.to_json()

    def only(self, paths: Iterable[str]) -> "Records":
        records = Records()
        records.copy_from(self, paths)
        return records

    def copy_from(self, other: "Records", paths: Iterable[str]) -> None:
        for path in paths:
            self.stubs[path], self.lines[path] = other.stubs[path], other.lines[path]

    def to_text(self) -> bytes:
        """A line with all the stubs, and then a line for each record."""
        paths = sorted(self.stubs)
        stubs = to_json([self.stubs[path] for path in paths])
        return "\n".join([stubs, *(self.lines[path] for path in paths)]).encode()

    @classmethod
    def from_text(cls, text: bytes) -> Self:
        first, *lines = text.decode().split("\n")
        records = cls()
        records.stubs = {values[0]: Stub._make(values) for values in json.loads(first)}
        records.lines = dict(zip(records.stubs, lines, strict=True))
        return records


@dataclass(frozen=True)
class Part:
    """What the manifest says of a part, so that a run can tell whether to open it."""

    name: str
    headers: str
    """A digest of its entries and their frames, which their outputs do not change."""
    rows: int
    stems: list[str]
    """The least and the greatest `stem` of its paths."""
    images: int
    """Entries that should have an output."""
    current: dict[str, int]
    """How many of those are not due, by the kind of output."""
    checked: dict[str, Any] = field(default_factory=dict)
    """What its outputs were last held against, in the write stage's terms."""

    @property
    def key(self) -> str:
        return f"parts/{self.name}.gz"

    def due(self, kind: str) -> int:
        return self.images - self.current.get(kind, 0)


class LedgerFiles:
    """The ledger's folder, as workers use it. Each process keeps the latest files in memory."""

    def __init__(self, store: Store, scratch: Store | None = None) -> None:
        """A dry run writes to `scratch`, and leaves the store as it is."""
        self.store, self.scratch = store, scratch
        self._cache: OrderedDict[str, bytes] = OrderedDict()
        self._cached_bytes, self._turn = 0, Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return LedgerFiles, (self.store, self.scratch)

    def records(self, part: Part) -> Records:
        try:
            return Records.from_text(gzip.decompress(self._read(part.key)))
        except _DAMAGE:
            raise self.damaged(part.key) from None

    def stubs(self, part: Part) -> list[Stub]:
        try:
            first = gzip.GzipFile(fileobj=io.BytesIO(self._read(part.key))).readline()
            return list(map(Stub._make, json.loads(first)))
        except _DAMAGE:
            raise self.damaged(part.key) from None

    def store_part(self, records: Records, *, replacing: Part | None = None) -> Part:
        text, stubs = records.to_text(), sorted(records.stubs.values())
        stems, images = [stem(each.path) for each in stubs], [e for e in stubs if e.is_image]
        part = Part(
            name=checksum(text),
            headers=digest([each.header for each in stubs]),
            rows=sum(each.rows for each in stubs),
            stems=[min(stems, default=""), max(stems, default="")],
            images=len(images),
            current=dict(
                Counter(kind for each in images for kind in each.outputs if not each.is_due(kind))
            ),
        )
        if records and not (replacing and replacing.name == part.name):
            self.write(part.key, text)
        return part

    def batch(self, key: str) -> Records:
        """A power cut can leave a batch's file short. Its work is then done again."""
        try:
            return Records.from_text(gzip.decompress(self._read(key)))
        except _DAMAGE:
            return Records()

    def sum(self, key: str) -> Any:
        """None if it is damaged, and must be worked out again."""
        try:
            return json.loads(gzip.decompress(self._read(key)))
        except _DAMAGE:
            return None

    def write(self, key: str, text: bytes) -> None:
        data = gzip.compress(text, 1, mtime=0)
        (self.scratch or self.store).write(key, data)
        self._remember(key, data)

    def damaged(self, key: str) -> VigpipeError:
        return VigpipeError(f"{self.store.location}/{key} is damaged; delete it and run again")

    def _read(self, key: str) -> bytes:
        data = self._cache.get(key)
        if data is None and self.scratch:
            data = self.scratch.read_if_present(key)
        if data is None:
            data = self.store.read_if_present(key)
        if not data:
            raise EOFError
        self._remember(key, data)
        return data

    def _remember(self, key: str, data: bytes) -> None:
        with self._turn:
            self._cached_bytes += len(data) - len(self._cache.pop(key, b""))
            self._cache[key] = data
            while self._cached_bytes > _CACHE_BYTES:
                self._cached_bytes -= len(self._cache.popitem(last=False)[1])


class Ledger:
    """The client's view: the list of parts, and the names of the files in the ledger's folder."""

    def __init__(self, files: LedgerFiles) -> None:
        self.files = files
        self.keys = {found.key for found in files.store.list()}
        self._manifest = files.store.read(_MANIFEST) if _MANIFEST in self.keys else b""
        try:
            manifest = json.loads(self._manifest or '{"reader": "", "parts": []}')
            parts = [Part(**each) for each in manifest["parts"]]
            self.reader: str = manifest["reader"]
            """A digest of the settings that the headers were read with."""
        except (ValueError, KeyError, TypeError):
            raise files.damaged(_MANIFEST) from None
        # The entries of a part that was deleted are simply new again.
        self.parts = [part for part in parts if part.key in self.keys]

    @property
    def digest(self) -> str:
        return digest([part.name for part in self.parts])

    def __iter__(self) -> Iterator[Record]:
        """This reads every part on the client, which a run that corrects avoids."""
        for records in self.read(self.parts):
            yield from records

    def read(self, parts: Iterable[Part]) -> Iterator[Records]:
        return self.files.store.map(self.files.records, parts, 4)

    def stubs(self, parts: Iterable[Part]) -> Iterator[list[Stub]]:
        return self.files.store.map(self.files.stubs, parts, 8)

    def near(self, paths: Iterable[str]) -> list[Part]:
        """The parts that may hold these paths."""
        return self.of_stems(map(stem, paths))

    def of_stems(self, stems: Iterable[str]) -> list[Part]:
        ordered = sorted(stems)
        return [
            part
            for part in self.parts
            if bisect_left(ordered, part.stems[0]) < bisect_right(ordered, part.stems[1])
        ]

    def find(self, paths: Collection[str]) -> Iterator[Record]:
        """The newest parts come first, since new entries are the ones that are sought."""
        left = set(paths)
        for part in reversed(self.near(left)):
            if found := left.intersection(each.path for each in self.files.stubs(part)):
                yield from map(self.files.records(part).__getitem__, sorted(found))
                left -= found
            if not left:
                return

    def journals(self) -> list[tuple[Part, list[str]]]:
        """The parts that have journal files, with their keys."""
        by_part = defaultdict(list)
        for key in sorted(self.keys):
            if key.startswith("journal/"):
                by_part[posixpath.basename(key).partition("-")[0]].append(key)
        return [(part, by_part[part.name]) for part in self.parts if part.name in by_part]

    def commit(self, revised: dict[str, Part], added: Iterable[Part] = ()) -> None:
        """Replace parts, by their old names, and add new ones at the end."""
        parts = [*(revised.get(part.name, part) for part in self.parts), *added]
        self.parts = [part for part in parts if part.rows]
        self.keys.update(part.key for part in self.parts)
        manifest = to_json({"reader": self.reader, "parts": list(map(vars, self.parts))}).encode()
        if manifest != self._manifest and not self.files.scratch:
            self.files.store.sync()  # outputs and parts reach the disk before what claims them
            self.files.store.write(_MANIFEST, manifest, durable=True)
            self._manifest = manifest

    def tidy(self, *folders: str, keep: Collection[str] = ()) -> None:
        """Delete the files in these folders that are no part and are not kept."""
        kept = {*keep, *(part.key for part in self.parts)}
        unused = sorted(key for key in self.keys - kept if key.partition("/")[0] in folders)
        if not self.files.scratch:
            self.files.store.delete_many(unused)
        self.keys.difference_update(unused)


def journal_key(part: Part, first_path: str) -> str:
    """It names the part as it was, so that a journal cannot apply once it is folded in."""
    return f"journal/{part.name}-{digest(first_path)}.gz"


def fold(files: LedgerFiles, journalled: tuple[Part, list[str]]) -> tuple[str, Part]:
    """On a worker: a part's old name, and the part with its journal's records."""
    part, keys = journalled
    records = files.records(part)
    for batch in files.store.map(files.batch, keys):
        records.copy_from(batch, batch.stubs)
    return part.name, replace(files.store_part(records, replacing=part), checked=part.checked)


def stem(path: str) -> str:
    """What files have in common if their outputs' names may clash.

    >>> stem("Day 1/A.CR2"), stem("day 1/a~2.tif")
    ('day 1/a', 'day 1/a')
    """
    return _ENDING.sub("", path.casefold())
