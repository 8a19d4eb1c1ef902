"""How a source and a sink differ from the ledger, worked out in tables on disk.

A listing of millions of files would not fit in memory.
"""

import json
import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

from vigpipe.io.protocols import Entry, Sink, Source
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.ledger import Ledger
from vigpipe.state.records import Record
from vigpipe.storage.scratch import scratch_database

MUCH_VANISHED = ((3, 1 / 2), (20, 1 / 5))
"""(count, share) from which images that vanish together are likelier a lost mount than weeding."""

Event: TypeAlias = Literal[
    "header", "removed", "absent", "replaced", "reread", "lost", "altered", "prune"
]

_ENTRY = "path TEXT PRIMARY KEY, version TEXT, size INT, skip TEXT, fail TEXT"
_TABLES = f"""
CREATE TABLE known (
    {_ENTRY}, in_scope INT, part INT, frames INT, state TEXT, problem TEXT, fingerprint TEXT,
    place TEXT, output_size INT, is_held INT, edited INT
) WITHOUT ROWID;
CREATE TABLE held (place TEXT PRIMARY KEY, size INT) WITHOUT ROWID;
CREATE TABLE headers (path TEXT PRIMARY KEY, file TEXT, rows INT, fingerprint TEXT) WITHOUT ROWID;
CREATE TABLE changes (part INT, path TEXT, event TEXT, file TEXT);
CREATE VIEW unlisted AS
    SELECT * FROM known WHERE in_scope AND path NOT IN (SELECT path FROM listed);
CREATE VIEW vanished AS SELECT * FROM unlisted WHERE frames AND state != 'removed';
CREATE VIEW arrivals AS SELECT * FROM headers WHERE path NOT IN (SELECT path FROM known);
CREATE VIEW outputs AS SELECT known.*, held.size AS held_size
    FROM known LEFT JOIN held USING (place)
    WHERE in_scope AND is_held AND path IN (SELECT path FROM listed);
"""
_SAME_ENTRY = "(k.version, k.size, k.skip, k.fail) = (l.version, l.size, l.skip, l.fail)"


class EntryChange(NamedTuple):
    """Something that has happened to a known entry."""

    path: str
    event: Event
    file: str
    """The ledger's file that holds its new header, if it has one."""


@dataclass(frozen=True)
class Listing:
    _tables: sqlite3.Connection
    _source: Source
    _sink: Sink | None
    _named: Collection[str] | None
    _new_reader: bool

    def has_images(self) -> bool:
        return bool(self._count("listed WHERE in_scope AND skip = ''"))

    def paths(self) -> Iterator[str]:
        """All that are listed or known."""
        return self._column("SELECT path FROM listed UNION ALL SELECT path FROM known")

    def count_lost(self, *, in_scope: bool) -> int:
        """Recorded outputs that the sink does not hold, or is about to empty."""
        rows = "known WHERE is_held AND in_scope = ? AND place NOT IN (SELECT place FROM held)"
        return self._count(rows, in_scope)

    def unrecorded_outputs(self) -> list[str]:
        """Files among the outputs that the ledger does not know, and new ones would replace."""
        query = """SELECT place FROM held JOIN listed ON place = path WHERE in_scope AND held.size
            AND skip = '' AND place NOT IN (SELECT place FROM known) ORDER BY place"""
        return list(self._column(query))

    def images_to_compare(self, most: int, *, moved: bool) -> tuple[list[Entry], float]:
        """An even sample of the listed images that may not be the known ones of their names,
        and their share of the known images. Unless it has moved, a source's versions are trusted,
        and only an image with an output has anything to lose."""
        rows = "listed l JOIN known k USING (path) WHERE frames AND state != 'removed'"
        known = self._count(rows)
        if not moved:
            rows += f" AND NOT {_SAME_ENTRY} AND place IN (SELECT place FROM held)"
        count = self._count(rows)
        step = max(count // most, 1)
        found = self._tables.execute(f"SELECT path, l.version, l.size FROM {rows} ORDER BY path")
        sample = [Entry(*row) for at, row in enumerate(found) if at % step == 0]
        return sample[:most], count / max(known, 1)

    def unread(self) -> tuple[Iterator[tuple[Entry, bool]], int]:
        """The entries whose headers are to be read, and their number.

        With each comes whether it may be a known one, restored or renamed, and so needs its
        fingerprint. A header that failed is read again by every run: the cause may have passed.
        """
        self._tables.execute(
            f"""CREATE TABLE unread AS SELECT path, l.version, l.size, l.skip, l.fail,
                CASE WHEN part IS NULL
                    THEN l.size IN (SELECT size FROM vanished WHERE fingerprint != '' AND :files)
                    ELSE fingerprint != '' AND k.version != l.version END
            FROM listed l LEFT JOIN known k USING (path)
            WHERE l.in_scope AND path NOT IN (SELECT path FROM headers)
                AND (:all OR part IS NULL OR NOT {_SAME_ENTRY} OR state != '' OR problem != '')
            ORDER BY path""",
            {"all": self._new_reader, "files": self._source.kind == "files"},
        )
        rows = self._tables.execute("SELECT * FROM unread")
        return ((Entry(*entry), bool(is_known)) for *entry, is_known in rows), self._count("unread")

    def add_headers(self, file: str, records: Iterable[Record]) -> None:
        """Those that no longer match the listing are left out."""
        self._tables.executemany(
            "REPLACE INTO headers SELECT path, ?, ?, ? FROM listed "
            "WHERE (path, version, size, skip, fail) = (?, ?, ?, ?, ?) AND in_scope",
            ((file, each.rows, each.fingerprint, *_values(each.entry)) for each in records),
        )

    def arrivals(self) -> tuple[Iterator[tuple[str, str, int]], int]:
        """(path, file of its header, rows) of each new entry by path, and all their rows."""
        [rows] = self._tables.execute("SELECT total(rows) FROM arrivals").fetchone()
        return self._tables.execute("SELECT path, file, rows FROM arrivals ORDER BY path"), int(
            rows
        )

    def renamed(self) -> list[str]:
        """The vanished images whose content has arrived under another path.

        One that was never written has no fingerprint, but renaming keeps its version.
        """
        query = """SELECT path FROM vanished WHERE CASE WHEN fingerprint != ''
            THEN fingerprint IN (SELECT fingerprint FROM arrivals)
            ELSE (version, size) IN (SELECT version, size FROM listed JOIN arrivals USING (path))
            END ORDER BY path"""
        return list(self._column(query)) if self._source.kind == "files" else []

    def differences(
        self, renamed: Iterable[str], *, prune: bool
    ) -> tuple[Iterator[tuple[int, list[EntryChange]]], int]:
        """By the index of their part, and the number of those. The headers must be read first."""
        self._tables.execute(
            "INSERT INTO changes SELECT part, path, 'header', file "
            "FROM headers JOIN known USING (path)"
        )
        if self._new_reader:
            self._note("reread", "known WHERE NOT in_scope AND state = ''")
        self._note_vanished(renamed)
        self._tables.create_function("is_replaced", 1, self._source.has_replaced)
        self._note("replaced", "unlisted WHERE is_replaced(path)")
        if self._sink and (self._sink.mirrors_paths or self._named is None):
            self._note("lost", "outputs WHERE held_size IS NULL")
            self._note("altered", "outputs WHERE held_size != output_size AND NOT edited")
        if prune:
            gone = "state = 'removed' OR path IN (SELECT path FROM changes WHERE event = 'removed')"
            self._note("prune", f"unlisted WHERE {gone}")
        rows = self._tables.execute("SELECT * FROM changes ORDER BY part, rowid")
        by_part = groupby(rows, lambda row: row[0])
        differences = ((part, [EntryChange(*row[1:]) for row in own]) for part, own in by_part)
        return differences, self._count("(SELECT DISTINCT part FROM changes)")

    def _note_vanished(self, renamed: Iterable[str]) -> None:
        """Images that vanish in numbers are only absent, until their outputs go too."""
        doubtful = "0"
        if self._source.kind == "files" and self._named is None:
            self._tables.execute("CREATE TABLE renamed (path TEXT PRIMARY KEY)")
            self._tables.executemany("INSERT INTO renamed VALUES (?)", zip(renamed))
            unexplained = "path NOT IN (SELECT path FROM renamed)"
            vanished = self._count(f"vanished WHERE state != 'absent' AND {unexplained}")
            present = self._count("known WHERE in_scope AND frames AND state IN ('', 'reread')")
            is_much = any(vanished >= n and vanished >= s * present for n, s in MUCH_VANISHED)
            self._tables.execute("CREATE TABLE closed AS SELECT path FROM listed WHERE fail != ''")
            in_closed_folder = """EXISTS (SELECT 1 FROM closed
                WHERE substr(unlisted.path, 1, length(closed.path) + 1) = closed.path || '/')"""
            doubtful = f"frames AND ({is_much:d} OR state = 'absent' OR {in_closed_folder})"
            doubtful += f" AND {unexplained}"
            if self._sink:
                doubtful += " AND (NOT output_size OR place IN (SELECT place FROM held))"
        self._note("absent", f"unlisted WHERE state IN ('', 'reread') AND {doubtful}")
        self._note("removed", f"unlisted WHERE state != 'removed' AND NOT ({doubtful})")

    def _note(self, event: Event, rows: str) -> None:
        self._tables.execute(f"INSERT INTO changes SELECT part, path, ?, '' FROM {rows}", (event,))

    def _count(self, rows: str, *values: object) -> int:
        return int(self._tables.execute(f"SELECT count(*) FROM {rows}", values).fetchone()[0])

    def _column(self, query: str) -> Iterator[str]:
        return (value for (value,) in self._tables.execute(query))


@contextmanager
def open_listing(
    ledger: Ledger,
    source: Source,
    sink: Sink | None,
    kind: str,
    in_scope: Callable[[str], bool],
    named: Collection[str] | None,
    *,
    moved: bool,
    new_reader: bool,
) -> Iterator[Listing]:
    """With `named` paths, nothing is listed. A `new_reader` reads headers with other settings."""
    is_narrow = named is not None and not (moved or new_reader)

    def known() -> Iterator[tuple[object, ...]]:
        numbers = {part.name: number for number, part in enumerate(ledger.parts)}
        parts = ledger.near(named if is_narrow else None)
        for number, record in ((numbers[p.name], r) for p in parts for r in ledger.read([p])):
            if (is_in := in_scope(record.entry.path)) or not is_narrow:
                output = record.output(kind)
                yield (
                    *(*_values(record.entry), is_in, number, len(record.frames)),
                    *(record.state, record.problem, record.fingerprint),
                    *(output.place, output.size, output.is_held, output.edited),
                )

    def listed(entry: Entry) -> tuple[object, ...]:
        check_for_stop()
        return *_values(entry), in_scope(entry.path)

    with scratch_database(f"CREATE TABLE listed ({_ENTRY}, in_scope INT) WITHOUT ROWID") as tables:
        tables.executescript(_TABLES)
        tables.executemany(f"INSERT INTO known VALUES ({'?, ' * 14}?)", known())
        if named is None:
            entries = source.entries()
        else:  # a source that has moved must show some known images, to be recognised
            some = tables.execute("SELECT path FROM known WHERE frames LIMIT 16")
            entries = source.entries_at(sorted({*named, *(path for (path,) in some)}))
        tables.executemany("REPLACE INTO listed VALUES (?, ?, ?, ?, ?, ?)", map(listed, entries))
        sizes: Iterable[tuple[str, int]] = ()
        if sink and named is None and (ledger.parts or sink.mirrors_paths):
            sizes = sink.sizes()
        elif sink and sink.mirrors_paths:
            places = tables.execute("SELECT place FROM known WHERE in_scope AND output_size")
            sizes = sink.sizes_at([place for (place,) in places])
        tables.executemany("REPLACE INTO held VALUES (?, ?)", sizes)
        yield Listing(tables, source, sink, named, new_reader)


@contextmanager
def lookup_on_disk(
    pairs: Iterable[tuple[str, str]],
) -> Iterator[Callable[[Iterable[str]], dict[str, str]]]:
    """A function that gives those of the pairs that have some keys."""
    with scratch_database("CREATE TABLE pairs (key TEXT PRIMARY KEY, value TEXT)") as table:
        table.executemany("INSERT INTO pairs VALUES (?, ?)", pairs)
        query = "SELECT * FROM pairs WHERE key IN (SELECT value FROM json_each(?))"
        yield lambda keys: dict(table.execute(query, (json.dumps(list(keys)),)))


def _values(entry: Entry) -> tuple[object, ...]:
    return entry.path, entry.version, entry.size, entry.skip_because, entry.fail_because
