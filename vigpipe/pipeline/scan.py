"""Scan: bring the ledger up to date with the source and the sink, reading only new headers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from vigpipe.errors import OutageError
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.images.protocols import Source
from vigpipe.pipeline.opening import Run
from vigpipe.state.ledger import RECORDS_A_JOURNAL, Batch, Record
from vigpipe.state.summary import MOST_FAILURES_LISTED, Summary
from vigpipe.state.workspace import digest
from vigpipe.stopping import check_for_stop
from vigpipe.storage.scratch import scratch_database

_READER = "reader.json"
HEADERS_A_BATCH = 4
"""Times the batch size."""
FEW = 32
"""So few headers are read at once, since starting workers would take longer."""


def scan(run: Run) -> None:
    config, workspace = run.config, run.workspace
    reader = digest(config.max_megapixels, config.dims, config.variable)
    stale = workspace.read(_READER) != reader
    if stale and not run.is_dry:
        if any(True for _ in run.ledger):
            # A crash would leave headers of both readers, and neither may then trust them.
            workspace.records.delete(_READER)
        else:
            workspace.write(_READER, reader, durable=True)
            stale = False
    _read_headers(run, stale)
    _notice_removed(run)
    if stale and not run.is_dry:
        workspace.write(_READER, reader, durable=True)
    if not run.is_dry:
        _notice_lost_outputs(run)


def describe(source: Source, batch: Batch) -> list[Record]:
    """On a worker: the records that reading their headers has changed."""
    images = [
        each.entry for each in batch if not (each.entry.skip_because or each.entry.fail_because)
    ]
    headers = dict(
        zip((entry.path for entry in images), in_steps(source.describe(images)), strict=True)
    )
    changed = []
    for record in batch:
        frames = headers.get(record.entry.path, ())
        if isinstance(frames, OutageError):
            raise frames  # no fault of this image
        if not isinstance(frames, Exception):
            changed.append(replace(record, frames=tuple(frames), problem=""))
        elif str(frames) != record.problem:
            changed.append(replace(record, problem=str(frames)))
    return batch.commit(changed)


def count_entries(run: Run, word: str) -> Summary:
    """For a run that makes no catalogue. `word` says what happened to the sound images."""
    counts, failures = dict.fromkeys((word, "skipped", "failed"), 0), []
    for record in run.ledger:
        cause = record.entry.fail_because or record.problem or record.output(run.kind).failure
        if record.removed or record.entry.skip_because:
            counts["skipped"] += 1
        elif cause:
            counts["failed"] += 1
            failures.append((record.entry.path, cause))
            del failures[MOST_FAILURES_LISTED:]
        else:
            counts[word] += len(record.frames)
    return Summary(run.kind, counts, [], failures)


def _read_headers(run: Run, stale: bool) -> None:
    with scratch_database("CREATE TABLE unread (line TEXT)") as table:
        lines = ((record.to_json(),) for record in _unread(run, stale))
        count = table.executemany("INSERT INTO unread VALUES (?)", lines).rowcount
        unread = (Record.from_json(line) for (line,) in table.execute("SELECT line FROM unread"))
        batches = map(run.ledger.batch, batched(unread, HEADERS_A_BATCH * run.config.batch_size))
        read = partial(describe, run.source)
        for records in (
            run.executor.map("scan", read, batches, count) if count > FEW else map(read, batches)
        ):
            run.ledger.take(records)


def _unread(run: Run, stale: bool) -> Iterator[Record]:
    """A header that failed is tried again on every run: the cause may lie outside the file."""
    for entry in run.source.entries():
        check_for_stop()
        known = run.ledger.get(entry.path)
        if not known:
            yield Record(entry)
            continue
        run.ledger.mark_listed(entry)
        if stale or known.entry != entry or known.removed:
            yield Record(entry, outputs=known.outputs)
        elif known.problem:
            yield known


def _notice_removed(run: Run) -> None:
    for records in batched(run.ledger.unlisted(), RECORDS_A_JOURNAL):
        gone = []
        for record in records:
            if run.source.has_replaced(record.entry.path) or not (record.frames or record.outputs):
                run.ledger.forget(record.entry.path)
            elif not record.removed:
                gone.append(replace(record, removed=True))
        run.ledger.put(gone)


def _notice_lost_outputs(run: Run) -> None:
    """An output that is missing, or not of its recorded size, becomes due again."""
    if not run.sink:
        return
    schema = "CREATE TABLE held (place TEXT PRIMARY KEY, size INT) WITHOUT ROWID"
    with scratch_database(schema) as table:
        table.executemany("REPLACE INTO held VALUES (?, ?)", run.sink.sizes())

        def is_lost(record: Record) -> bool:
            output = record.output(run.kind)
            if record.removed or output.failure or not (output.size and output.basis):
                return False
            held = table.execute("SELECT size FROM held WHERE place = ?", (output.place,))
            return bool(held.fetchone() != (output.size,))

        for records in batched(filter(is_lost, run.ledger), RECORDS_A_JOURNAL):
            run.ledger.put(record.made_due(run.kind) for record in records)
