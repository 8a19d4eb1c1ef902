"""Bring a ledger of format 1, one snapshot and its journal, into parts."""

import gzip
import sqlite3
import zlib

from vigpipe.state.ledger import ROWS_A_PART, Ledger, Records
from vigpipe.state.records import Record
from vigpipe.state.workspace import Workspace
from vigpipe.storage.scratch import scratch_database

_SNAPSHOT, _JOURNAL, _READER = "ledger.jsonl.gz", "journal", "reader.json"


def migrate(workspace: Workspace, ledger: Ledger) -> None:
    """Safe to repeat: the old files go only once the new manifest stands."""
    old = workspace.records
    if not {_SNAPSHOT, _JOURNAL, _READER} & set(old.names()):
        return
    keys = [_SNAPSHOT, *(f"{_JOURNAL}/{name}" for name in old.names(_JOURNAL))]
    if not ledger.parts:
        schema = "CREATE TABLE records (path TEXT PRIMARY KEY, line TEXT) WITHOUT ROWID"
        with scratch_database(schema) as table:
            for key in keys:
                _load(workspace, key, table)
            parts, records, rows = [], Records(), 0
            for (line,) in table.execute("SELECT line FROM records ORDER BY path"):
                record = Record.from_json(line)
                records.put(record)
                rows += len(record.frames) or 1
                if rows >= ROWS_A_PART:
                    parts.append(ledger.files.store_part(records))
                    records, rows = Records(), 0
        ledger.reader = workspace.read(_READER) or ""
        ledger.commit({}, [*parts, ledger.files.store_part(records)])
    if not ledger.files.scratch:
        old.delete_tree(_JOURNAL)
        old.delete_many([_SNAPSHOT, _READER])


def _load(workspace: Workspace, key: str, table: sqlite3.Connection) -> None:
    try:
        with workspace.records.open(key) as stream, gzip.open(stream, "rt") as lines:
            rows = ((Record.from_json(line).entry.path, line) for line in lines)
            table.executemany("REPLACE INTO records VALUES (?, ?)", rows)
    except FileNotFoundError:
        pass
    except (EOFError, gzip.BadGzipFile, zlib.error, ValueError):
        # A power cut can leave a journal file short. Its batch is simply done again.
        if key == _SNAPSHOT:
            raise workspace.damaged(key) from None
