"""Scan: list the source, and read the headers of what is new or changed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from vigpipe.errors import OutageError
from vigpipe.execution.work import Stages, batched, open_work
from vigpipe.images.protocols import Source
from vigpipe.pipeline.job import Job
from vigpipe.pipeline.summary import MOST_FAILURES_LISTED, Summary
from vigpipe.state.records import Record
from vigpipe.state.workspace import digest

_READER = "reader.json"
HEADERS_A_BATCH = 4
"""Times the batch size."""
FEW = 32
"""So few headers are read at once, since starting workers would take longer."""


def scan(job: Job) -> Stages:
    config, ledger = job.config, job.ledger
    reader = digest(config.max_megapixels, config.dims, config.variable)
    stale = job.workspace.read(_READER) != reader
    if stale and job.lock:
        if any(True for _ in ledger):
            # A crash would leave headers of both readers, and neither may then trust them.
            job.workspace.records.delete(_READER)
        else:
            job.workspace.write(_READER, reader, durable=True)
            stale = False

    def take(records: list[Record]) -> None:
        ledger.put(record for record in records if record != ledger.get(record.entry.path))

    with open_work("scan", partial(describe, job.source), take) as work:
        work.add(batched(_unread(job, stale), HEADERS_A_BATCH * config.batch_size))
        if work.total > FEW:
            yield work
        for number, batch in work.waiting(0, 1):
            work.finish(number, work.function(batch))
    for batch in batched(ledger.unlisted(), 1000):
        ledger.put(
            replace(each, removed=True) for each in batch if each.frames and not each.removed
        )
        for record in batch:
            if not record.frames and not record.outputs:
                ledger.forget(record.entry.path)
            elif not record.frames and not record.removed:
                ledger.put([replace(record, removed=True)])
    if stale and job.lock:
        job.workspace.write(_READER, reader, durable=True)


def count_entries(job: Job, word: str) -> Summary:
    """For a job that makes no catalogue. `word` says what happened to the sound images."""
    counts, failures = dict.fromkeys((word, "skipped", "failed"), 0), []
    for record in job.ledger:
        cause = record.entry.fail_because or record.problem or record.output(job.kind).failure
        if record.removed or record.entry.skip_because:
            counts["skipped"] += 1
        elif cause:
            counts["failed"] += 1
            failures.append((record.entry.path, cause))
            del failures[MOST_FAILURES_LISTED:]
        else:
            counts[word] += len(record.frames)
    return Summary(job.kind, counts, [], failures)


def describe(source: Source, records: list[Record]) -> list[Record]:
    images = [each for each in records if not (each.entry.skip_because or each.entry.fail_because)]
    for record, frames in zip(
        images, source.describe([each.entry for each in images]), strict=True
    ):
        if isinstance(frames, OutageError):
            raise frames  # no fault of this image
        if isinstance(frames, Exception):
            record.problem = str(frames)
        else:
            record.frames = tuple(frames)
    return records


def _unread(job: Job, stale: bool) -> Iterator[Record]:
    """A header that failed is tried again on every run: the cause may lie outside the file."""
    for entry in job.source.entries():
        known = job.ledger.get(entry.path)
        if known:
            job.ledger.mark_listed(entry)
        if not known or stale or known.entry != entry or known.problem or known.removed:
            yield Record(entry, outputs=known.outputs if known else {})
