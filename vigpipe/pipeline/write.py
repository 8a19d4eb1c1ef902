"""Write: mark the outputs that are out of date as due, and have workers make them."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from vigpipe.config.scope import Scope
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.io.files.folder import FilesSink
from vigpipe.io.protocols import Sink, Source
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.correct import Corrector
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.group import Groupers, Groups
from vigpipe.pipeline.opening import writing_of
from vigpipe.pipeline.outputs import Deeds, Keeper
from vigpipe.pipeline.plan import Plan
from vigpipe.runtime.cancellation import Stopped, check_for_stop
from vigpipe.state.groups import GroupKey
from vigpipe.state.ledger import LedgerFiles, Part, Records, journal_key, stem
from vigpipe.state.records import Output, Record, Stub
from vigpipe.storage.overlap import overlapped
from vigpipe.storage.scratch import scratch_database

PARTS_A_ROUND = 256
"""The journal is folded after about a million images, so that its list of files stays short."""
BATCH_PIXELS = 500_000_000
"""Values in all channels. That is some seconds of work, which is the most that a crash loses."""
PIXELS_A_FRAME = 500_000
"""Checking and recording a frame, whatever its size, costs about as much as correcting these."""
AT_ONCE, PIXELS_AT_ONCE = 8, 120_000_000
"""With a bucket, a worker has this many entries under way, so that it computes while it waits."""


class Written(NamedTuple):
    notes: list[str]
    is_complete: bool
    """False if an entry failed for a cause that may pass, and is still due."""


def write(run: Run, groups: Groups | None, fits: Mapping[GroupKey, Fit]) -> Written:
    """With no groups, as in an ingest, every frame is stored as it is."""
    run.fold_journal()  # of an earlier try
    sink, stage, groupers = run.sink, "write" if run.sink else "check", Groupers(run.config, None)

    def plan_of(part: Part) -> Plan:
        if not groups:
            return Plan(run.workspace, run.kind, groupers, None)
        own = {key: fits[key].to_apply() for key in groups.in_part[part.headers]}
        return Plan(run.workspace, run.kind, groups.groupers, own)

    marks = _mark_due(run, plan_of)
    if sink:
        run.check_lock()
        sink.begin(run.items, overwriting=any(each.is_overwriting for each in marks))

    left, still_due = sum(each.due for each in marks), 0
    function = partial(_write_batch, run.source, sink, run.ledger.files, run.has_bucket)
    for parts in batched((each for each in marks if each.due), PARTS_A_ROUND):
        batches = _batches(run, [each.part for each in parts], plan_of, left)
        for key, failed, due in run.executor.map(stage, function, batches, left):
            run.ledger.keys.add(key)
            run.executor.failed[stage] += failed
            still_due += due
        left -= sum(each.due for each in parts)
        run.fold_journal()

    if sink:
        run.check_lock()
        sink.finish(run.items)
    deeds = Deeds()
    for each in marks:
        deeds.add(each.deeds)
    return Written(list(deeds.notes(is_dry=False)), not still_due)


@dataclass
class _Mark:
    """What checking one part found."""

    earlier_name: str
    part: Part
    deeds: Deeds
    due: int = 0
    is_overwriting: bool = False


def _mark_due(run: Run, plan_of: Callable[[Part], Plan]) -> list[_Mark]:
    """The ledger says so first, so that a crash cannot leave a new output under an old record."""
    ledger, named = run.ledger, run.scope.paths
    parts = ledger.parts if named is None else ledger.near(named)
    unsure = [p for p in parts if p.due(run.kind) or not plan_of(p).vouches_for(p.checked)]
    if not unsure:
        return []
    with scratch_database("CREATE TABLE places (path TEXT PRIMARY KEY, place TEXT)") as table:
        if run.sink:
            # A file's name can clash only with those of its stem.
            stems = set(map(stem, named)) if named and isinstance(run.sink, FilesSink) else None
            places = run.sink.plan(partial(run.items, stems))
            table.executemany("INSERT INTO places VALUES (?, ?)", places)

        def task(part: Part, stubs: list[Stub]) -> tuple[Part, Plan, dict[str, str]]:
            query = "SELECT * FROM places WHERE path IN (SELECT value FROM json_each(?))"
            paths = json.dumps([stub.path for stub in stubs])
            return part, plan_of(part), dict(table.execute(query, (paths,)))

        function = partial(_mark_part, ledger.files, run.keeper, run.scope)
        tasks = map(task, unsure, ledger.stubs(unsure))
        marks = {
            each.earlier_name: each for each in run.map_each("ledger", function, tasks, len(unsure))
        }
    ledger.commit({name: each.part for name, each in marks.items()})
    return [marks[part.name] for part in unsure]


def _mark_part(
    files: LedgerFiles, keeper: Keeper, scope: Scope, task: tuple[Part, Plan, dict[str, str]]
) -> _Mark:
    """On a worker."""
    part, plan, places = task
    records, mark, kind = files.records(part), _Mark(part.name, part, Deeds()), plan.kind
    for path, place in places.items():
        records.put(records[path].with_output(kind, Output(place)))
    paths = [path for path, stub in records.stubs.items() if stub.is_image and scope.holds(path)]
    outdated, profiles = [], set()
    for path in paths:
        check_for_stop()
        if not records.stubs[path].is_due(kind):
            record = records[path]
            if plan.is_current(record):
                profiles |= plan.profiles_in(record)
            else:
                outdated.append(record)
    for record, deeds in keeper.out.map(partial(_release, keeper), outdated, AT_ONCE):
        records.put(record)
        mark.deeds.add(deeds)

    due = [stub for stub in map(records.stubs.__getitem__, paths) if stub.is_due(kind)]
    mark.due = len(due)
    # An append replaces a block's objects whole, which a reader of the old length never sees.
    earlier = ((stub.output(kind), stub.frames) for stub in due)
    mark.is_overwriting = any(output.size and frames <= output.frames for output, frames in earlier)
    if places or outdated:
        mark.part = files.store_part(records, replacing=part)
    if scope.paths is None:
        mark.part = replace(mark.part, checked=plan.checked(profiles))
    elif due:
        mark.part = replace(mark.part, checked={})
    return mark


def _release(keeper: Keeper, record: Record) -> tuple[Record, Deeds]:
    check_for_stop()
    deeds = Deeds()
    return keeper.release(record, deeds), deeds


@dataclass(frozen=True)
class _Batch:
    plan: Plan
    lines: list[str]
    """Its records, which the client passes on unread."""
    largest_pixels: int
    journal: str

    def __len__(self) -> int:
        return len(self.lines)


def _batches(
    run: Run, parts: Sequence[Part], plan_of: Callable[[Part], Plan], left: int
) -> Iterator[_Batch]:
    """They shrink towards the end, so that every worker has work until then."""
    for part, records in zip(parts, run.ledger.read(parts), strict=True):
        plan, width = plan_of(part), run.executor.width()
        due = [s for s in records.stubs.values() if s.is_due(run.kind) and run.scope.holds(s.path)]
        start = 0
        while start < len(due):
            most = min(run.config.batch_size, -(-left // (2 * width)))
            some = due[start : start + most]
            stubs = next(batched(some, most, _cost, BATCH_PIXELS))
            lines = [records.lines[stub.path] for stub in stubs]
            largest = max(stub.pixels for stub in stubs)
            yield _Batch(plan, lines, largest, journal_key(part, stubs[0].path))
            start, left = start + len(stubs), left - len(stubs)


def _cost(stub: Stub) -> int:
    return stub.pixels + stub.frames * PIXELS_A_FRAME


def _write_batch(
    source: Source, sink: Sink | None, files: LedgerFiles, has_bucket: bool, batch: _Batch
) -> tuple[str, int, int]:
    """On a worker: the journal's key, how many entries failed, and how many are still due."""
    done: list[Record] = []

    def write_one(line: str) -> None:
        check_for_stop()
        done.append(_write_entry(source, sink, batch.plan, Record.from_json(line)))

    at_once = min(AT_ONCE, PIXELS_AT_ONCE // batch.largest_pixels) if has_bucket else 1
    with suppress(Stopped):  # what is written is still recorded, and the executor then stops
        lines = batch.lines
        list(
            in_steps(
                overlapped(write_one, lines, at_once) if at_once > 1 else map(write_one, lines)
            )
        )
    written = Records(done)
    files.write(batch.journal, written.to_text())
    outputs = [stub.output(batch.plan.kind) for stub in written.stubs.values()]
    return batch.journal, sum(e.failure for e in outputs), sum(e.is_due for e in outputs)


def _write_entry(source: Source, sink: Sink | None, plan: Plan, record: Record) -> Record:
    settings = plan.settings(record)
    corrector = Corrector(source, sink, plan.workspace, settings.max_gain, writing_of(settings))
    treatments = plan.treatments(record)
    output, fingerprint = corrector(
        record.item(plan.kind), treatments, plan.basis(record, treatments)
    )
    if output.failure:  # an older copy is still there, and still traced to its profile
        output = replace(record.output(plan.kind), basis=output.basis, failure=output.failure)
    elif sink:
        record = replace(record, fingerprint=fingerprint)
    return record.with_output(plan.kind, output)
