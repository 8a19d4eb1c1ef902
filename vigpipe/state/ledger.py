"""A `Record` for every entry, kept out of memory during a run and in OUT between runs.

OUT holds a snapshot, and a journal of the changes since, a file for each finished batch. Both
are gzipped lines of JSON. A record is journalled only after the output that it describes is
written, so a crash can lose work but never claim any.
"""

import gzip
import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field, fields, replace
from itertools import count
from threading import Lock
from typing import Any, Literal, TypeAlias

from vigpipe.images.frames import Frame, Tags
from vigpipe.images.protocols import Entry, Item
from vigpipe.state.workspace import Workspace
from vigpipe.storage.scratch import scratch_database

RECORDS_A_JOURNAL = 1000
_SNAPSHOT, _JOURNAL = "ledger.jsonl.gz", "journal"
_TABLE = "CREATE TABLE records (path TEXT PRIMARY KEY, listed INT, line TEXT) WITHOUT ROWID"
_PAGE = 500

Status: TypeAlias = Literal["corrected", "unchanged", "skipped", "failed"]


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one frame."""

    status: Status
    reason: str = ""
    profile: str = ""
    """The id of the profile that it was held against."""
    clipped_share: float = 0.0
    outlier: bool = False
    own_corner_stops: float | None = None
    own_error_stops: float | None = None
    ring_stops: tuple[float | None, ...] = ()


@dataclass(frozen=True, slots=True)
class Output:
    """An entry's corrected copy in one sink."""

    place: str = ""
    size: int = 0
    """Stored bytes. Zero if nothing was ever written."""
    basis: str = ""
    """A digest of the source's version and the settings behind it. Empty if it is due again."""
    outcomes: tuple[Outcome, ...] = ()
    failure: str = ""
    """Why the last try to write it failed. The outcomes are then those of an older copy, if any."""


@dataclass(slots=True)
class Record:
    entry: Entry
    frames: tuple[Frame, ...] = ()
    problem: str = ""
    """Why its header could not be read."""
    removed: bool = False
    outputs: dict[str, Output] = field(default_factory=dict)
    """By the kind of sink. `none` holds the checks of a run that wrote nothing."""

    def output(self, kind: str) -> Output:
        return self.outputs.get(kind, _NO_OUTPUT)

    def item(self, kind: str) -> Item:
        output = self.output(kind)
        written = bool(output.size) and not output.failure
        failed = tuple(at for at, each in enumerate(output.outcomes) if each.status == "failed")
        return Item(self.entry, self.frames, output.place, written, failed)

    def with_output(self, kind: str, output: Output) -> "Record":
        return replace(self, outputs=self.outputs | {kind: output})

    def is_due(self, kind: str) -> bool:
        return bool(self.frames) and not self.removed and not self.output(kind).basis

    def made_due(self, kind: str) -> "Record":
        return self.with_output(kind, replace(self.output(kind), basis=""))

    def to_json(self) -> str:
        return json.dumps(self, default=_without_defaults, sort_keys=True, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Record":
        given = json.loads(text)
        given["entry"] = Entry(**given["entry"])
        given["frames"] = tuple(map(_frame, given.get("frames", ())))
        given["outputs"] = {kind: _output(each) for kind, each in given.get("outputs", {}).items()}
        return cls(**given)


@dataclass(frozen=True)
class Batch:
    """Records for one worker, and the journal file that it keeps its changes to them in."""

    records: list[Record]
    workspace: Workspace | None
    """None in a dry run."""
    key: str

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Record]:
        return iter(self.records)

    def commit(self, changed: list[Record]) -> list[Record]:
        if changed and self.workspace:
            text = "".join(f"{record.to_json()}\n" for record in changed)
            self.workspace.records.write(self.key, gzip.compress(text.encode(), 1, mtime=0))
        return changed


class Ledger:
    """Safe to share among threads, and to change while iterating."""

    def __init__(self, workspace: Workspace, database: sqlite3.Connection, read_only: bool) -> None:
        self._workspace, self._database, self._read_only = workspace, database, read_only
        self._turn = Lock()
        journals = workspace.records.names(_JOURNAL)
        for key in _SNAPSHOT, *(f"{_JOURNAL}/{name}" for name in journals):
            self._load(key)
        self._numbers = count(int(journals[-1].partition(".")[0]) + 1 if journals else 0)
        self.changed = bool(journals)
        """Whether it differs from the snapshot."""

    def __iter__(self) -> Iterator[Record]:
        """In order of path."""
        return self._select("1")

    def unlisted(self) -> Iterator[Record]:
        """The records that `mark_listed` was not called for."""
        return self._select("NOT listed")

    def get(self, path: str) -> Record | None:
        rows = self._execute("SELECT line FROM records WHERE path = ?", path)
        return Record.from_json(rows[0][0]) if rows else None

    def mark_listed(self, entry: Entry) -> None:
        self._execute("UPDATE records SET listed = 1 WHERE path = ?", entry.path)

    def batch(self, records: list[Record]) -> Batch:
        key = f"{_JOURNAL}/{next(self._numbers):012}.jsonl.gz"
        return Batch(records, None if self._read_only else self._workspace, key)

    def take(self, records: list[Record]) -> None:
        """Take in what a batch has committed."""
        rows = [(record.entry.path, record.to_json()) for record in records]
        with self._turn:
            self._database.executemany("REPLACE INTO records VALUES (?, 1, ?)", rows)
            self.changed |= bool(rows)

    def put(self, records: Iterable[Record]) -> None:
        batch = self.batch(list(records))
        self.take(batch.commit(batch.records))

    def forget(self, path: str) -> None:
        self._execute("DELETE FROM records WHERE path = ?", path)
        self.changed = True

    def save(self) -> None:
        """Fold the journal into the snapshot."""
        records = self._workspace.records
        records.sync()  # outputs reach the disk before the snapshot that claims them
        with (
            records.create(_SNAPSHOT, durable=True) as target,
            gzip.GzipFile("", "wb", 1, target, 0) as packed,
        ):
            for (line,) in self._database.execute("SELECT line FROM records ORDER BY path"):
                packed.write(f"{line}\n".encode())
        # Oldest first: whatever a crash leaves is the journal's end, which is safe to replay.
        for name in records.names(_JOURNAL):
            records.delete(f"{_JOURNAL}/{name}")
        self.changed = False

    def _load(self, key: str) -> None:
        try:
            with self._workspace.records.open(key) as stream, gzip.open(stream, "rt") as lines:
                rows = ((Record.from_json(line).entry.path, line.rstrip()) for line in lines)
                self._database.executemany("REPLACE INTO records VALUES (?, 0, ?)", rows)
        except FileNotFoundError:
            pass
        except (EOFError, gzip.BadGzipFile, zlib.error, ValueError):
            # A power cut can leave a journal file short. Its batch is simply done again.
            if key == _SNAPSHOT:
                raise self._workspace.damaged(key) from None

    def _select(self, condition: str) -> Iterator[Record]:
        query = (
            f"SELECT path, line FROM records WHERE path > ? AND {condition} ORDER BY path LIMIT ?"
        )
        after = ""
        while rows := self._execute(query, after, _PAGE):
            yield from (Record.from_json(line) for _, line in rows)
            after = rows[-1][0]

    def _execute(self, query: str, *values: object) -> list[tuple[str, ...]]:
        with self._turn:
            return self._database.execute(query, values).fetchall()


@contextmanager
def open_ledger(workspace: Workspace, *, read_only: bool = False) -> Iterator[Ledger]:
    with scratch_database(_TABLE) as database:
        yield Ledger(workspace, database, read_only)


_NO_OUTPUT = Output()


def _frame(given: dict[str, Any]) -> Frame:
    given.update(shape=tuple(given["shape"]), tags=Tags(**given.get("tags", {})))
    return Frame(**given)


def _output(given: dict[str, Any]) -> Output:
    given["outcomes"] = tuple(map(_outcome, given.get("outcomes", ())))
    return Output(**given)


def _outcome(given: dict[str, Any]) -> Outcome:
    given["ring_stops"] = tuple(given.get("ring_stops", ()))
    return Outcome(**given)


def _without_defaults(value: Any) -> dict[str, Any]:
    pairs = ((name, getattr(value, name), default) for name, default in _DEFAULTS[type(value)])
    return {name: held for name, held, default in pairs if held != default}


_DEFAULTS: dict[type, list[tuple[str, Any]]] = {
    kind: [
        (each.name, each.default if each.default_factory is MISSING else each.default_factory())
        for each in fields(kind)
    ]
    for kind in (Record, Entry, Frame, Tags, Output, Outcome)
}
