"""Write: have workers read, check, correct and store each entry whose output is due."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from vigpipe import __version__
from vigpipe.errors import IMAGE_FAULTS, OutageError, StorageError, may_pass
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.io.protocols import Gap, Item, Receipt, Sink, Source
from vigpipe.optics.arrays import Pixels
from vigpipe.pipeline.correct import correct_frame
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.plan import Plan, Targets
from vigpipe.runtime.cancellation import Stopped, check_for_stop
from vigpipe.state.ledger import Part, journal_key, write_batch
from vigpipe.state.records import Outcome, Output, Record
from vigpipe.storage import Store
from vigpipe.storage.overlap import overlapped

PARTS_A_ROUND = 256
"""The journal is folded after about a million images, so that its list of files stays short."""
BATCH_PIXELS = 500_000_000
"""Values in all channels. That is some seconds of work, which is the most that a crash loses."""
PIXELS_A_FRAME = 500_000
"""Checking and recording a frame, whatever its size, costs about as much as correcting these."""
AT_ONCE, PIXELS_AT_ONCE = 8, 120_000_000
"""With a bucket, a worker has this many entries under way, so that it computes while it waits."""
SMALL_FRAME_PIXELS, LEAST_PROCESSES = 2_000_000, 4
"""Such frames hold the GIL for about a fifth of their time, so more threads queue for it."""


class Written(NamedTuple):
    outputs: Counter[str]
    """As `Plan.due`, less those that failed."""
    is_complete: bool
    """False if an entry failed for a cause that may pass, and is still due."""


@dataclass(frozen=True)
class _Batch:
    records: list[Record]
    journal: str

    def __len__(self) -> int:
        return len(self.records)


def write(run: Run, plan: Plan) -> Written:
    """Correct and store each image whose output is due."""
    ledger, sink, executor = run.ledger, run.sink, run.executor
    ledger.fold_journal(executor.map_each)  # of an earlier try
    if sink:
        executor.check_lock()
        sink.begin(run.items, overwriting=plan.is_overwriting)

    parts = [part for part in ledger.near(run.scope.paths) if part.due(run.kind)]
    stage, failed, is_complete = "write" if sink else "check", Counter[str](), True
    shared = run.source, sink, plan.targets, ledger.store, run.has_bucket
    for some in batched(parts, PARTS_A_ROUND):
        total = sum(len(_due(run, p)) if run.scope.is_narrow else p.due(run.kind) for p in some)
        batches, processes = _batches(run, some, total), _needs_processes(run, some, total)
        for failures, unwritten, still_due in executor.map(
            _write_batch, batches, shared, stage=stage, total=total, processes=processes
        ):
            executor.failed[stage] += failures
            failed += unwritten
            is_complete &= not still_due
        ledger.fold_journal(executor.map_each)

    if sink:
        executor.check_lock()
        sink.finish(run.items)
    return Written(plan.due - failed, is_complete)


def _due(run: Run, part: Part) -> list[Record]:
    records = run.ledger.read([part])
    return [each for each in records if each.is_due(run.kind) and run.scope.holds(each.entry.path)]


def _cost(record: Record) -> int:
    return record.pixels + len(record.frames) * PIXELS_A_FRAME


def _needs_processes(run: Run, parts: Sequence[Part], total: int) -> bool:
    """Each takes about two seconds to start, so it must have more than a batch's worth of work."""
    if not run.is_on_disk or run.executor.is_remote:
        return False
    if run.config.processes is not None:
        return run.config.processes
    width = run.executor.width()
    if width < LEAST_PROCESSES or not (due := _due(run, parts[0])):
        return False
    is_small = due[0].pixels <= SMALL_FRAME_PIXELS * len(due[0].frames)
    return is_small and total * _cost(due[0]) > width * BATCH_PIXELS


def _batches(run: Run, parts: Sequence[Part], left: int) -> Iterator[_Batch]:
    """They shrink towards the end, so that every worker has work until then."""
    for part in parts:
        due, start, width = _due(run, part), 0, run.executor.width()
        while start < len(due):
            most = min(run.config.batch_size, -(-left // (2 * width)))
            records = next(batched(due[start : start + most], most, _cost, BATCH_PIXELS))
            yield _Batch(records, journal_key(part, records[0].entry.path))
            start, left = start + len(records), left - len(records)


def _write_batch(
    source: Source,
    sink: Sink | None,
    targets: Targets,
    store: Store,
    has_bucket: bool,
    batch: _Batch,
) -> tuple[int, Counter[str], int]:
    """On a worker: the number that failed, the planned ones among them, and the number due."""
    done: list[Record] = []
    largest = max(each.pixels for each in batch.records)
    at_once = min(AT_ONCE, PIXELS_AT_ONCE // largest) if has_bucket else 1

    def keep(record: Record) -> None:
        done.append(_write_entry(source, sink, targets, record))

    with suppress(Stopped):  # what is written is still recorded, and the executor then stops
        if at_once > 1:
            list(in_steps(overlapped(keep, batch.records, at_once)))
        else:
            for record in in_steps(batch.records):
                done.append(_write_entry(source, sink, targets, record))
    write_batch(store, batch.journal, done)
    failed = [each for each in done if each.output(targets.kind).failure]
    unwritten = Counter[str](
        each.output(targets.kind).rewrite_cause
        for each in failed
        if not targets.of(each).is_refused
    )
    return len(failed), unwritten, sum(each.is_due(targets.kind) for each in done)


def _write_entry(source: Source, sink: Sink | None, targets: Targets, record: Record) -> Record:
    """The record with its new output. After a failure, an older copy is still there and traced."""
    check_for_stop()
    kind, target = targets.kind, targets.of(record)
    treatments, basis = target.treatments, target.basis
    if target.is_left_out:
        item = record.item(kind)
        if sink and item.receipt.size:  # it holds a correction that is no longer wanted
            sink.delete(item)
        skipped = tuple(Outcome(each.status, each.reason) for each in treatments)
        return replace(
            record, outputs=record.outputs | {kind: Output(item.place, 0, basis, skipped)}
        )
    if target.is_refused:
        return record.with_output(kind, basis=basis, failure=treatments[0].reason)
    profiles = tuple(sorted({each.profile for each in treatments} - {""}))
    item = replace(record.item(kind), profiles=profiles, written_by=__version__)
    outcomes: list[Outcome] = []

    def correct(index: int, pixels: Pixels | Gap) -> Pixels | None:
        check_for_stop()
        outcome, corrected = correct_frame(
            pixels,
            treatments[index],
            targets.workspace,
            target.settings[index],
            is_preview=not sink,
        )
        outcomes.append(outcome)
        return corrected

    try:
        if sink:
            receipt = sink.write(item, correct)
        else:
            receipt = Receipt(source_hash=record.fingerprint)
            reduced = not any(each.darks for each in treatments)
            for index, pixels in enumerate(
                source.read(item, range(len(item.frames)), reduced=reduced)
            ):
                correct(index, pixels)
    except (StorageError, *IMAGE_FAULTS) as fault:
        is_refusal = isinstance(fault, StorageError)
        if isinstance(fault, OutageError) or (is_refusal and sink and _is_readable(source, item)):
            raise  # the fault lies in a server or in OUT, and would strike every image
        failure = str(fault) or "it does not fit in memory"
        return record.with_output(kind, basis="" if may_pass(fault) else basis, failure=failure)
    # A frame that failed without being refused was unreadable, and the next run tries it again.
    pairs = zip(outcomes, treatments, strict=False)
    lacks_frames = any(made.status == "failed" != meant.status for made, meant in pairs)
    output = Output(
        item.place,
        receipt.size,
        "" if lacks_frames else basis,
        tuple(outcomes),
        checksum=receipt.output_hash,
        cause="retry" if lacks_frames else "",
        written_by=__version__,
        provisional=targets.is_provisional,
    )
    return replace(record, outputs=record.outputs | {kind: output}, fingerprint=receipt.source_hash)


def _is_readable(source: Source, item: Item) -> bool:
    try:
        for _ in source.read(item, range(len(item.frames)), reduced=True):
            pass
    except (StorageError, *IMAGE_FAULTS):
        return False
    return True
