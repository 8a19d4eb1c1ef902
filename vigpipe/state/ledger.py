"""The ledger: a record for every entry, in parts that workers read and write by themselves.

    ledger/manifest.json   the parts, in order. Replacing it is what commits a change
    ledger/parts/          each part's records, under a digest of them and never changed
    ledger/journal/        records that batches have written since, a file for each batch
    ledger/headers/        headers read by a scan that has not ended

New entries join the last part, so that a run rewrites only the parts that it touches. A record is
journalled only after the output that it describes, so a crash can lose work but never claim any.
"""

import gzip
import json
import posixpath
import re
import zlib
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from operator import attrgetter
from typing import Any, TypeAlias

from vigpipe.errors import VigpipeError
from vigpipe.io.checksums import checksum
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.records import Record
from vigpipe.state.workspace import FORMAT, digest, to_json
from vigpipe.storage import Store

ROWS_A_PART = 4096
"""A part has about this many rows of the catalogue: a fifth of a second's work to read whole."""
FOLDER = "ledger"
DAMAGE = (EOFError, gzip.BadGzipFile, zlib.error, ValueError)
_MANIFEST = "manifest.json"
_ENDING = re.compile(r"(~\d+)?\.[^./]*$")

Records: TypeAlias = dict[str, Record]
"""By path."""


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
    """What its outputs were last checked against, in the plan stage's terms."""

    @property
    def key(self) -> str:
        return f"parts/{self.name}.gz"

    def due(self, kind: str) -> int:
        return self.images - self.current.get(kind, 0)


class Ledger:
    """The client's list of the parts. Workers get only `store`, for the functions below."""

    def __init__(self, store: Store) -> None:
        self.store, self._manifest = store, store.read_if_present(_MANIFEST)
        empty: dict[str, Any] = {"format": FORMAT, "reader": "", "parts": []}
        try:
            manifest = empty if self._manifest is None else json.loads(self._manifest)
            parts = [Part(**each) for each in manifest["parts"]]
            self.format: int = manifest.get("format", 2)
            self.reader: str = manifest["reader"]
            """A digest of the settings that the headers were read with."""
        except (ValueError, KeyError, TypeError):
            raise damaged(store, _MANIFEST) from None
        # The entries of a part that was deleted are simply new again.
        stored = set(store.names("parts")) if parts else ()
        self.parts = [part for part in parts if f"{part.name}.gz" in stored]

    @property
    def digest(self) -> str:
        return digest([part.name for part in self.parts])

    def near(self, paths: Iterable[str] | None) -> list[Part]:
        """The parts that may hold these paths or others of their stems. None stands for all."""
        if paths is None:
            return self.parts
        stems = sorted(map(stem, paths))
        return [
            part
            for part in self.parts
            if bisect_left(stems, part.stems[0]) < bisect_right(stems, part.stems[1])
        ]

    def read(self, parts: Iterable[Part] | None = None) -> Iterator[Record]:
        """The records of these parts, or of all."""
        parts = self.parts if parts is None else parts
        for records in self.store.map(lambda part: read_part(self.store, part), parts, 4):
            check_for_stop()
            yield from records.values()

    def find(self, paths: Collection[str]) -> Iterator[Record]:
        """The newest parts come first, since new entries are the ones that are sought."""
        left = set(paths)
        for part in reversed(self.near(left)):
            records = read_part(self.store, part)
            yield from map(records.__getitem__, sorted(left & records.keys()))
            if not (left := left - records.keys()):
                return

    def commit(self, revised: Mapping[str, Part], added: Iterable[Part] = ()) -> None:
        """Replace parts, by their old names, and add new ones at the end."""
        parts = [*(revised.get(part.name, part) for part in self.parts), *added]
        self.parts = [part for part in parts if part.rows]
        manifest = {"format": FORMAT, "reader": self.reader, "parts": list(map(vars, self.parts))}
        if (text := to_json(manifest).encode()) != self._manifest:
            self.store.sync()  # outputs and parts reach the disk before what claims them
            self.store.write(_MANIFEST, text, durable=True)
            self._manifest = text

    def fold_journal(self, map_each: Callable[..., Iterable[tuple[str, Part]]]) -> None:
        """Commit what batches have written. `map_each` is the executor's."""
        keys, by_part = [f"journal/{n}" for n in self.store.names("journal")], defaultdict(list)
        for key in keys:
            by_part[posixpath.basename(key).partition("-")[0]].append(key)
        if tasks := [(part, by_part[part.name]) for part in self.parts if part.name in by_part]:
            self.commit(dict(map_each(_fold, tasks, (self.store,), total=len(tasks))))
        self.store.delete_many(keys)

    def sweep(self) -> None:
        """Delete the files that are no longer parts. The journal must have been folded."""
        kept = {_MANIFEST, *(part.key for part in self.parts)}
        self.store.delete_many(sorted({found.key for found in self.store.list()} - kept))


def read_part(store: Store, part: Part) -> Records:
    try:
        return dict(_parsed(store.read(part.key)))
    except (FileNotFoundError, *DAMAGE):
        raise damaged(store, part.key) from None


def write_part(store: Store, records: Iterable[Record], replacing: Part | None = None) -> Part:
    ordered = sorted(records, key=attrgetter("entry.path"))
    text, stems = _text(ordered), [stem(each.entry.path) for each in ordered]
    images = [each for each in ordered if each.is_image]
    part = Part(
        name=checksum(text),
        headers=digest(list(map(_header, ordered))),
        rows=sum(each.rows for each in ordered),
        stems=[min(stems, default=""), max(stems, default="")],
        images=len(images),
        current=dict(Counter(k for each in images for k, o in each.outputs.items() if o.basis)),
    )
    if ordered and not (replacing and replacing.name == part.name):
        store.write(part.key, gzip.compress(text, 1, mtime=0))
    return part


def read_batch(store: Store, key: str) -> list[Record]:
    """A power cut can leave a batch's file short. Its work is then done again."""
    try:
        return _from_text(store.read(key))
    except (FileNotFoundError, *DAMAGE):
        return []


def write_batch(store: Store, key: str, records: Iterable[Record]) -> None:
    store.write(key, gzip.compress(_text(records), 1, mtime=0))


def journal_key(part: Part, first_path: str) -> str:
    """It names the part as it was, so that a journal cannot apply once it is folded in."""
    return f"journal/{part.name}-{digest(first_path)}.gz"


def stem(path: str) -> str:
    """What files have in common if their outputs' names may clash.

    >>> stem("Day 1/A.CR2"), stem("day 1/a~2.tif")
    ('day 1/a', 'day 1/a')
    """
    return _ENDING.sub("", path.casefold())


def damaged(store: Store, key: str) -> VigpipeError:
    return VigpipeError(f"{store.location}/{key} is damaged; delete it and run again")


def _fold(store: Store, journalled: tuple[Part, list[str]]) -> tuple[str, Part]:
    """On a worker: a part's old name, and the part with its journal's records."""
    part, keys = journalled
    records = read_part(store, part)
    for batch in store.map(lambda key: read_batch(store, key), keys):
        records.update((each.entry.path, each) for each in batch)
    return part.name, replace(write_part(store, records.values(), part), checked=part.checked)


_header = attrgetter(
    *("entry.path", "version", "entry.size", "entry.skip_because", "entry.fail_because"),
    *("pixels", "rows", "state", "problem"),
)


def _text(records: Iterable[Record]) -> bytes:
    return "\n".join(each.to_line() for each in records).encode()


def _from_text(data: bytes) -> list[Record]:
    return list(map(Record.from_line, gzip.decompress(data).decode().split("\n")))


@lru_cache(maxsize=2)
def _parsed(data: bytes) -> Records:
    """A small archive's one part is gone through by every stage."""
    return {each.entry.path: each for each in _from_text(data)}
