"""Bring the working files of an earlier release up to today's format. Safe to repeat."""

import gzip
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from vigpipe.io.protocols import Entry
from vigpipe.state import statistics
from vigpipe.state.cache import load
from vigpipe.state.ledger import DAMAGE, ROWS_A_PART, Ledger, Part, damaged, write_part
from vigpipe.state.records import Output, Record, frame_of, outcome_of
from vigpipe.state.workspace import FORMAT, KEPT_PROFILES, Workspace
from vigpipe.storage import Store
from vigpipe.storage.scratch import scratch_database

_SNAPSHOT, _JOURNAL, _READER = "ledger.jsonl.gz", "journal", "reader.json"
"""Format 1 had one snapshot and its journal."""
_BLANK = "it has no chunk, or holds only the fill value"
"""What earlier releases also said of a chunk that was listed and then missing."""
_EMPTY_STATISTICS_BYTES = 4096


def migrate(workspace: Workspace, ledger: Ledger) -> None:
    store = workspace.records
    has_snapshot = bool({_SNAPSHOT, _JOURNAL, _READER} & set(store.names()))
    if has_snapshot and not ledger.parts:
        ledger.reader = workspace.read(_READER) or ""
        _convert(workspace, ledger, _parts_of_format_1(store))
    elif ledger.format < FORMAT:
        _convert(workspace, ledger, _parts_of_format_2(ledger.store, ledger.parts))
    if has_snapshot:
        store.delete_tree(_JOURNAL)
        store.delete_many([_SNAPSHOT, _READER])


def _convert(workspace: Workspace, ledger: Ledger, old_parts: Iterable[Iterable[str]]) -> None:
    """Replacing the manifest, at the end, is what makes it count."""
    parts, profiles = [], set[str]()
    for lines in old_parts:
        records = {each.entry.path: _doubted(each) for each in map(_record, lines)}
        parts.append(write_part(ledger.store, records.values()))
        outputs = (o for r in records.values() for o in r.outputs.values() if o.size)
        profiles.update(chain.from_iterable(each.profiles for each in outputs))
    workspace.write(KEPT_PROFILES, sorted(profiles))
    # An image that could not be measured may only have been out of reach.
    stored = workspace.records.list(statistics.FOLDER)
    small = [each.key for each in stored if each.size < _EMPTY_STATISTICS_BYTES]
    workspace.records.delete_many(key for key in small if str(load(workspace, key)["problem"]))
    ledger.store.delete_tree("headers")
    ledger.parts, ledger.format = [], FORMAT
    ledger.commit({}, parts)


def _doubted(record: Record) -> Record:
    """Earlier releases took some passing faults for results, so those are looked at once more."""
    for kind, output in record.outputs.items():
        has_blanks = any(each.reason == _BLANK for each in output.outcomes)
        if output.edited:
            continue
        if output.failure or output.failed or (has_blanks and not record.fingerprint):
            record = record.made_due(kind, "retry")
        elif has_blanks:
            record = with_source_in_doubt(record)
    return record


def with_source_in_doubt(record: Record) -> Record:
    """With no version, so that the next scan compares its source with its fingerprint."""
    return replace(record, entry=replace(record.entry, version=""), known_as=record.version)


def _record(line: str) -> Record:
    given = json.loads(line)
    outputs = {
        kind: Output(**each | {"outcomes": tuple(map(outcome_of, each.get("outcomes", ())))})
        for kind, each in given.get("outputs", {}).items()
    }
    frames = tuple(map(frame_of, given.get("frames", ())))
    return Record(
        **given | {"entry": Entry(**given["entry"]), "frames": frames, "outputs": outputs}
    )


def _parts_of_format_2(store: Store, parts: list[Part]) -> Iterator[list[str]]:
    """Each part's lines, and then its journal's. The first line of a file was an index."""
    journal = store.names("journal")
    for part in parts:
        _, *lines = _lines(store, part.key, is_vital=True)
        for name in (each for each in journal if each.startswith(part.name)):
            lines += list(_lines(store, f"journal/{name}"))[1:]
        yield lines


def _parts_of_format_1(store: Store) -> Iterator[list[str]]:
    schema = "CREATE TABLE records (path TEXT PRIMARY KEY, rows INT, line TEXT) WITHOUT ROWID"
    with scratch_database(schema) as table:
        for key in _SNAPSHOT, *(f"{_JOURNAL}/{name}" for name in store.names(_JOURNAL)):
            for line in _lines(store, key, is_vital=key == _SNAPSHOT):
                record = _record(line)
                table.execute(
                    "REPLACE INTO records VALUES (?, ?, ?)", (record.entry.path, record.rows, line)
                )
        lines, rows = [], 0
        for own_rows, line in table.execute("SELECT rows, line FROM records ORDER BY path"):
            lines.append(line)
            if (rows := rows + own_rows) >= ROWS_A_PART:
                yield lines
                lines, rows = [], 0
        yield lines


def _lines(store: Store, key: str, *, is_vital: bool = False) -> Iterator[str]:
    try:
        with store.open(key) as stream, gzip.open(stream, "rt") as lines:
            yield from lines
    except FileNotFoundError:
        pass
    except DAMAGE:
        # A power cut can leave a journal file short. Its batch is simply done again.
        if is_vital:
            raise damaged(store, key) from None
