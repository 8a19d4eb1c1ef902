"""Write: decide which outputs are out of date, and have workers make them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial

from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.optics.profile import stops_apart
from vigpipe.pipeline.correct import Corrector, Treatment
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.grouping import Grouper, Image
from vigpipe.pipeline.measure import decoded_bytes
from vigpipe.pipeline.opening import Run, file_name, writing_of
from vigpipe.state.groups import GroupKey
from vigpipe.state.ledger import RECORDS_A_JOURNAL, Batch, Outcome, Output, Record
from vigpipe.state.profiles import load_profile
from vigpipe.state.workspace import Workspace, digest
from vigpipe.stopping import Stopped
from vigpipe.storage.scratch import scratch_database

_SEEN_THROUGH_PROFILES = {
    *("write", "profiles", "metadata", "tolerance_stops", "max_megapixels"),
    *("overlaps", "tone_curve"),
}
"""Settings that change an output only if they move its profile."""


def write(run: Run, groups: Groups | None, fits: Mapping[GroupKey, Fit]) -> None:
    """With no groups, as in an ingest, every frame is stored as it is."""
    config, ledger, sink = run.config, run.ledger, run.sink
    settings = digest({k: v for k, v in config.settings.items() if k not in _SEEN_THROUGH_PROFILES})
    grouper = groups.grouper if groups else None
    plan = _Plan(run.workspace, run.kind, settings, config.tolerance_stops, grouper, fits)
    _give_places(run)
    count, replacing, overwriting = _mark_due(run, plan)
    if sink:
        run.check_lock()
        if replacing:
            run.workspace.out.sync()  # the journal must say so before an output is replaced
        sink.begin(run.items, overwriting=overwriting)

    due = (record for record in ledger if record.is_due(run.kind))
    batches = batched(due, config.batch_size, lambda record: decoded_bytes(record.frames))
    corrector = Corrector(run.source, sink, run.workspace, config.max_gain, writing_of(config))
    function = partial(_write_batch, plan, corrector)
    stage = "write" if sink else "check"
    for records in run.executor.map(stage, function, map(ledger.batch, batches), count):
        ledger.take(records)
        run.executor.failed[stage] += sum(bool(each.output(run.kind).failure) for each in records)

    if sink:
        run.check_lock()
        run.workspace.out.sync()
        sink.finish(run.items)


@dataclass(frozen=True)
class _Plan:
    """What each entry's output should be."""

    workspace: Workspace
    kind: str
    settings: str
    tolerance_stops: float
    grouper: Grouper | None
    fits: Mapping[GroupKey, Fit]

    def treatments(self, record: Record) -> tuple[Treatment, ...]:
        if not self.grouper:
            return (Treatment(),) * len(record.frames)
        return tuple(self._treatment(self.grouper, image) for image in self.grouper.images(record))

    def basis(self, record: Record, treatments: tuple[Treatment, ...]) -> str:
        refusals = [each.reason for each in treatments if each.status == "failed"]
        return digest(record.entry.version, self.settings, refusals[:1])

    def is_current(self, record: Record) -> bool:
        output, treatments = record.output(self.kind), self.treatments(record)
        if output.basis != self.basis(record, treatments):
            return False
        return bool(output.failure) or all(map(self._still_holds, output.outcomes, treatments))

    def _treatment(self, grouper: Grouper, image: Image) -> Treatment:
        """Each frame gets its group's profile."""
        if image.key is None:
            return Treatment(reason=image.keep_because)
        fit = self.fits[image.key]
        if fit.refusal:
            return Treatment(status="failed", reason=fit.refusal)
        profile, own = load_profile(self.workspace, fit.profile), grouper.encoding(image.frame)
        has_dark, knows_black = (
            profile.vignetting.dark is not None,
            grouper.knows_black(image.frame),
        )
        black = own.black_level if knows_black and not has_dark else profile.black_level
        white = own.white_level or profile.white_level
        is_band = bool(image.tags.band) and image.frame.colours == 1
        keeps_tags = self.kind != "zarr"
        return Treatment(
            fit.profile,
            replace(own, black_level=black, white_level=white, is_band=is_band),
            fit.scatter,
            knows_black=knows_black or has_dark or bool(black),
            darks=file_name(grouper.settings.darks or profile.origin) if has_dark else "",
            scalable=keeps_tags and image.frame.scalable and own.transfer == "linear",
            caveat=image.frame.caveat,
        )

    def _still_holds(self, outcome: Outcome, treatment: Treatment) -> bool:
        if not (outcome.profile and treatment.profile):
            return not (outcome.profile or treatment.profile) and outcome.reason == treatment.reason
        apart = _stops_apart(self.workspace, outcome.profile, treatment.profile)
        return apart <= self.tolerance_stops


def _write_batch(plan: _Plan, corrector: Corrector, batch: Batch) -> list[Record]:
    """On a worker."""
    written = []
    with suppress(Stopped):  # what is written is still recorded, and the executor then stops
        for record in in_steps(batch):
            written.append(_write_entry(plan, corrector, record))
    return batch.commit(written)


def _write_entry(plan: _Plan, corrector: Corrector, record: Record) -> Record:
    treatments = plan.treatments(record)
    output = corrector(record.item(plan.kind), treatments, plan.basis(record, treatments))
    if output.failure:  # an older copy is still there, and still traced to its profile
        output = replace(record.output(plan.kind), basis=output.basis, failure=output.failure)
    return record.with_output(plan.kind, output)


def _give_places(run: Run) -> None:
    if not run.sink:
        return
    # The places are kept aside until all are known, since the sink reads the ledger as it goes.
    with scratch_database("CREATE TABLE places (path TEXT, place TEXT)") as table:
        table.executemany("INSERT INTO places VALUES (?, ?)", run.sink.plan(run.items))
        for rows in batched(table.execute("SELECT * FROM places"), RECORDS_A_JOURNAL):
            records = ((run.ledger.get(path), Output(place)) for path, place in rows)
            run.ledger.put(each.with_output(run.kind, output) for each, output in records if each)


def _mark_due(run: Run, plan: _Plan) -> tuple[int, bool, bool]:
    """How many are due, whether any has an output, and whether any of those did not grow.

    The ledger says so first, so that a crash cannot leave a replaced output under its old record.
    """
    count, replacing, overwriting = 0, False, False
    images = (record for record in run.ledger if record.frames and not record.removed)
    for records in batched(images, RECORDS_A_JOURNAL):
        due = [each for each in records if each.is_due(run.kind) or not plan.is_current(each)]
        run.ledger.put(each.made_due(run.kind) for each in due if not each.is_due(run.kind))
        count += len(due)
        written = [each for each in due if each.output(run.kind).size]
        replacing |= bool(written)
        # An append replaces a block's objects whole, which a reader of the old length never sees.
        overwriting |= any(len(e.frames) <= len(e.output(run.kind).outcomes) for e in written)
    return count, replacing, overwriting


@lru_cache(maxsize=4096)
def _stops_apart(workspace: Workspace, old: str, new: str) -> float:
    if old == new:
        return 0.0
    return stops_apart(load_profile(workspace, old), load_profile(workspace, new))
