"""The source's listing beside the ledger's stubs, in tables on disk, and how the two differ."""

import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

from vigpipe.io.files.folder import FilesSink, FolderSource
from vigpipe.io.protocols import Entry
from vigpipe.pipeline.context import Run
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.records import Stub

MUCH_VANISHED = ((3, 1 / 2), (20, 1 / 5))
"""(count, share) from which images that vanish together are likelier a lost mount than weeding."""

Event: TypeAlias = Literal["removed", "absent", "replaced", "reread", "lost", "altered", "prune"]

SCHEMA = """CREATE TABLE listed (
    path TEXT PRIMARY KEY, version TEXT, size INT, skip TEXT, fail TEXT, in_scope INT
) WITHOUT ROWID"""
_OTHER_TABLES = """
CREATE TABLE known (
    path TEXT PRIMARY KEY, version TEXT, size INT, skip TEXT, fail TEXT, in_scope INT, part INT,
    frames INT, state TEXT, problem TEXT, fingerprinted INT,
    place TEXT, output_size INT, is_held INT, edited INT
) WITHOUT ROWID;
CREATE TABLE held (place TEXT PRIMARY KEY, size INT) WITHOUT ROWID;
CREATE TABLE headers (path TEXT PRIMARY KEY, file TEXT, rows INT) WITHOUT ROWID;
CREATE TABLE changes (part INT, path TEXT, event TEXT, file TEXT);
CREATE VIEW unlisted AS
    SELECT * FROM known WHERE in_scope AND path NOT IN (SELECT path FROM listed);
"""
_SAME_ENTRY = "(k.version, k.size, k.skip, k.fail) = (l.version, l.size, l.skip, l.fail)"


class Unread(NamedTuple):
    """An entry whose header is to be read. Its first five values are the `Entry`'s."""

    path: str
    version: str
    size: int
    skip_because: str
    fail_because: str
    problem: str
    """Why that failed the last time, if the entry is as it was then."""
    may_be_restored: bool


class Change(NamedTuple):
    path: str
    event: Event | None
    file: str
    """With no event, the file that holds its new header."""


class Listing:
    def __init__(self, run: Run, tables: sqlite3.Connection, *, new_reader: bool) -> None:
        """With a `new_reader`, the settings that headers are read with have changed."""
        self._run, self._tables, self._new_reader = run, tables, new_reader
        tables.executescript(_OTHER_TABLES)
        self._load_known()
        self._load_listed()
        self._load_held()

    def count(self, rows: str, *values: object) -> int:
        return int(self._tables.execute(f"SELECT count(*) FROM {rows}", values).fetchone()[0])

    def images_to_compare(self, most: int, *, moved: bool) -> tuple[list[Entry], float]:
        """An even sample of the listed images that may not be the known ones of their names,
        and their share of the known images. Unless it has moved, a source's versions are trusted,
        and only an image with an output has anything to lose."""
        rows = "listed l JOIN known k USING (path) WHERE frames AND state != 'removed'"
        known = self.count(rows)
        if not moved:
            rows += f" AND NOT {_SAME_ENTRY} AND place IN (SELECT place FROM held)"
        count = self.count(rows)
        step = max(count // most, 1)
        found = self._tables.execute(f"SELECT path, l.version, l.size FROM {rows} ORDER BY path")
        sample = [Entry(*row) for at, row in enumerate(found) if at % step == 0]
        return sample[:most], count / max(known, 1)

    def strangers(self) -> list[str]:
        """Files among the outputs that the ledger does not know, and new ones would replace."""
        query = """SELECT place FROM held JOIN listed ON place = path WHERE in_scope AND held.size
            AND skip = '' AND place NOT IN (SELECT place FROM known) ORDER BY place"""
        return [place for (place,) in self._tables.execute(query)]

    def add_headers(self, file: str, stubs: Iterable[Stub]) -> None:
        """Those that no longer match the listing are left out."""
        self._tables.executemany(
            "REPLACE INTO headers SELECT path, ?, ? FROM listed "
            "WHERE (path, version, size, skip, fail) = (?, ?, ?, ?, ?) AND in_scope",
            ((file, stub.rows, *stub[:5]) for stub in stubs),
        )

    def unread(self) -> tuple[Iterator[Unread], int]:
        """A header that failed is tried again on every run: the cause may lie outside the file."""
        self._tables.execute(
            f"""CREATE TABLE unread AS SELECT path, l.version, l.size, l.skip, l.fail,
                CASE WHEN {_SAME_ENTRY} AND state = '' AND NOT :all THEN problem ELSE '' END,
                coalesce(fingerprinted AND k.version != l.version, 0)
            FROM listed l LEFT JOIN known k USING (path)
            WHERE l.in_scope AND path NOT IN (SELECT path FROM headers)
                AND (:all OR part IS NULL OR NOT {_SAME_ENTRY} OR state != '' OR problem != '')
            ORDER BY path""",
            {"all": self._new_reader},
        )
        return map(Unread._make, self._tables.execute("SELECT * FROM unread")), self.count("unread")

    def changes(self) -> tuple[Iterator[tuple[int, list[Change]]], set[int]]:
        """What has happened to known entries, by the index of their part, and those indices."""
        run = self._run
        self._tables.execute(
            "INSERT INTO changes SELECT part, path, NULL, file FROM headers JOIN known USING (path)"
        )
        if self._new_reader:
            self._note("reread", "known WHERE NOT in_scope AND state = ''")
        self._note_vanished()
        self._tables.create_function("is_replaced", 1, run.source.has_replaced)
        self._note("replaced", "unlisted WHERE is_replaced(path)")
        if isinstance(run.sink, FilesSink) or (run.sink and run.scope.paths is None):
            outputs = "known LEFT JOIN held USING (place) WHERE in_scope AND is_held"
            outputs += " AND path IN (SELECT path FROM listed)"
            self._note("lost", f"{outputs} AND held.size IS NULL")
            self._note("altered", f"{outputs} AND held.size != output_size AND NOT edited")
        if run.config.prune:
            gone = "state = 'removed' OR path IN (SELECT path FROM changes WHERE event = 'removed')"
            self._note("prune", f"unlisted WHERE {gone}")
        rows = self._tables.execute("SELECT * FROM changes ORDER BY part, rowid")
        parts = {part for (part,) in self._tables.execute("SELECT DISTINCT part FROM changes")}
        by_part = groupby(rows, lambda row: row[0])
        return ((part, [Change(*row[1:]) for row in own]) for part, own in by_part), parts

    def arrivals(self) -> Iterator[tuple[str, str, int]]:
        """(path, file of its header, rows) of each new entry, by path."""
        query = "SELECT * FROM headers WHERE path NOT IN (SELECT path FROM known) ORDER BY path"
        return self._tables.execute(query)

    def arriving_rows(self) -> int:
        query = "SELECT total(rows) FROM headers WHERE path NOT IN (SELECT path FROM known)"
        return int(self._tables.execute(query).fetchone()[0])

    def paths(self) -> Iterator[str]:
        query = "SELECT path FROM listed UNION ALL SELECT path FROM known"
        return (path for (path,) in self._tables.execute(query))

    def _note(self, event: Event, rows: str) -> None:
        self._tables.execute(f"INSERT INTO changes SELECT part, path, ?, '' FROM {rows}", (event,))

    def _note_vanished(self) -> None:
        """Images that vanish in numbers are only absent, until their outputs go too."""
        run, doubtful = self._run, "0"
        if run.source.kind == "files" and run.scope.paths is None:
            vanished = self.count("unlisted WHERE frames AND state IN ('', 'reread')")
            present = self.count("known WHERE in_scope AND frames AND state IN ('', 'reread')")
            is_much = any(vanished >= n and vanished >= s * present for n, s in MUCH_VANISHED)
            self._tables.execute("CREATE TABLE closed AS SELECT path FROM listed WHERE fail != ''")
            in_closed_folder = """EXISTS (SELECT 1 FROM closed
                WHERE substr(unlisted.path, 1, length(closed.path) + 1) = closed.path || '/')"""
            doubtful = f"frames AND ({is_much:d} OR state = 'absent' OR {in_closed_folder})"
            if run.sink:
                doubtful += " AND (NOT output_size OR place IN (SELECT place FROM held))"
        self._note("absent", f"unlisted WHERE state IN ('', 'reread') AND {doubtful}")
        self._note("removed", f"unlisted WHERE state != 'removed' AND NOT ({doubtful})")

    def _load_known(self) -> None:
        run, scope = self._run, self._run.scope
        number_of = {part.name: number for number, part in enumerate(run.ledger.parts)}
        is_narrow = scope.paths is not None and not (run.has_moved or self._new_reader)
        parts = run.ledger.near(scope.paths or ()) if is_narrow else run.ledger.parts
        for part, stubs in zip(parts, run.ledger.stubs(parts), strict=True):
            check_for_stop()
            rows = (
                (*stub[:5], in_scope, number_of[part.name], *stub[5:9], *stub.output(run.kind)[:4])
                for stub in stubs
                if (in_scope := scope.holds(stub.path)) or not is_narrow
            )
            self._tables.executemany(f"INSERT INTO known VALUES ({'?, ' * 14}?)", rows)

    def _load_listed(self) -> None:
        source, scope = self._run.source, self._run.scope
        if scope.paths is None:
            entries = source.entries()
        else:
            assert isinstance(source, FolderSource)
            # A source that has moved must show some known images, to be recognised.
            known = self._tables.execute("SELECT path FROM known WHERE frames LIMIT 16")
            entries = source.entries_at(sorted(scope.paths.union(path for (path,) in known)))

        def row(entry: Entry) -> tuple[object, ...]:
            check_for_stop()
            path, version, size = entry.path, entry.version, entry.size
            return path, version, size, entry.skip_because, entry.fail_because, scope.holds(path)

        self._tables.executemany("REPLACE INTO listed VALUES (?, ?, ?, ?, ?, ?)", map(row, entries))

    def _load_held(self) -> None:
        sink = self._run.sink
        sizes: Iterable[tuple[str, int]] = ()
        if sink and self._run.scope.paths is None and self._run.earlier_source is not None:
            sizes = sink.sizes()
        elif isinstance(sink, FilesSink):
            query = "SELECT place FROM known WHERE in_scope AND output_size"
            places = [place for (place,) in self._tables.execute(query)]
            found = filter(None, sink.store.map(sink.store.stat, places))
            sizes = ((each.key, each.size) for each in found)
        self._tables.executemany("REPLACE INTO held VALUES (?, ?)", sizes)
