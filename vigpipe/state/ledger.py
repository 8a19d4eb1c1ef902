"""A `Record` for every entry, kept out of memory during a run and in OUT between runs.

OUT holds a snapshot, and a journal of the changes since, a file for each finished batch. Both
are gzipped lines of JSON. A record is journalled only after the output that it describes is
written, so a crash can lose work but never claim any.
"""

import gzip
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from threading import Lock

from vigpipe.images.protocols import Entry
from vigpipe.state.records import Record
from vigpipe.state.workspace import Workspace
from vigpipe.storage.scratch import scratch_database

_SNAPSHOT, _JOURNAL = "ledger.jsonl.gz", "journal"
_TABLE = "CREATE TABLE records (path TEXT PRIMARY KEY, listed INT, line TEXT) WITHOUT ROWID"
_PAGE = 500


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

    def put(self, records: Iterable[Record], *, journal: bool = True) -> None:
        """Without the journal, the change lasts only if the run reaches `save`."""
        rows = [(record.entry.path, record.to_json()) for record in records]
        if not rows:
            return
        with self._turn:
            self._database.executemany("REPLACE INTO records VALUES (?, 1, ?)", rows)
            self.changed, number = True, next(self._numbers)
        if journal and not self._read_only:
            data = gzip.compress("".join(f"{line}\n" for _, line in rows).encode(), 1, mtime=0)
            self._workspace.records.write(f"{_JOURNAL}/{number:012}.jsonl.gz", data)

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
