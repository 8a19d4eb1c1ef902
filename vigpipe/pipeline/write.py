"""Write: decide which outputs are out of date, and have workers make them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

from vigpipe.execution.work import Stages, batched, open_work
from vigpipe.optics.profile import stops_apart
from vigpipe.pipeline.correct import Corrector, Order, Treatment
from vigpipe.pipeline.due import RECORDS_A_JOURNAL, made_due, plan_places, with_output
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.grouping import Grouper, GroupKey, Image
from vigpipe.pipeline.job import Job
from vigpipe.pipeline.measure import decoded_bytes
from vigpipe.state.profiles import load_profile
from vigpipe.state.records import Outcome, Output, Record
from vigpipe.state.workspace import Workspace, digest

_SEEN_THROUGH_PROFILES = {"write", "profiles", "metadata", "tolerance_stops", "max_megapixels"}
"""Settings that change an output only if they move its profile."""


def write_outputs(job: Job, treat: Callable[[Record], tuple[Treatment, ...]]) -> Stages:
    config, ledger, kind = job.config, job.ledger, job.kind
    settings = digest({k: v for k, v in config.settings.items() if k not in _SEEN_THROUGH_PROFILES})
    plan_places(job)
    overwriting = False

    def orders() -> Iterator[Order]:
        nonlocal overwriting
        for records in batched(
            (each for each in ledger if each.frames and not each.removed), RECORDS_A_JOURNAL
        ):
            due = []
            for record in records:
                treatments = treat(record)
                refusals = [each.reason for each in treatments if each.status == "failed"]
                basis = digest(record.entry.version, settings, refusals[:1])
                if not _is_current(job, record.output(kind), treatments, basis):
                    due.append(record)
                    yield Order(record.item(kind), treatments, basis)
            # Said first, so that a crash cannot leave a replaced output under its old record.
            ledger.put(made_due(record, kind) for record in due if record.output(kind).basis)
            overwriting |= any(record.output(kind).size for record in due)

    def take(outputs: list[tuple[str, Output]]) -> None:
        records = ((ledger.get(path), output) for path, output in outputs)
        ledger.put(
            with_output(record, kind, _merged(record.output(kind), new))
            for record, new in records
            if record
        )

    corrector = Corrector(job.source, job.sink, job.workspace, config.max_gain)
    with open_work("write" if job.sink else "check", corrector, take) as work:
        work.add(
            batched(orders(), config.batch_size, lambda order: decoded_bytes(order.item.frames))
        )
        if job.sink:
            job.check_lock()
            if overwriting:
                job.workspace.out.sync()  # the journal must say so before an output is replaced
            job.sink.begin(job.items, overwriting=overwriting)
        yield work
    if job.sink:
        job.check_lock()
        job.workspace.out.sync()
        job.sink.finish(job.items)


def by_profile(
    workspace: Workspace, grouper: Grouper, fits: Mapping[GroupKey, Fit], record: Record
) -> tuple[Treatment, ...]:
    """Each frame gets its group's profile."""

    def treatment(image: Image) -> Treatment:
        if image.key is None:
            return Treatment(reason=image.keep_because)
        fit = fits[image.key]
        if fit.refusal:
            return Treatment(status="failed", reason=fit.refusal)
        profile, own = load_profile(workspace, fit.profile), grouper.encoding(image.frame)
        black = own.black_level if grouper.knows_black(image.frame) else profile.black_level
        encoding = replace(
            own, black_level=black, white_level=own.white_level or profile.white_level
        )
        return Treatment(fit.profile, encoding, fit.scatter)

    return tuple(map(treatment, grouper.images(record)))


def _is_current(job: Job, output: Output, treatments: tuple[Treatment, ...], basis: str) -> bool:
    def still_holds(outcome: Outcome, treatment: Treatment) -> bool:
        if not (outcome.profile and treatment.profile):
            return not (outcome.profile or treatment.profile) and outcome.reason == treatment.reason
        return (
            _stops_apart(job.workspace, outcome.profile, treatment.profile)
            <= job.config.tolerance_stops
        )

    if output.basis != basis:
        return False
    return bool(output.failure) or all(map(still_holds, output.outcomes, treatments))


@lru_cache(maxsize=4096)
def _stops_apart(workspace: Workspace, old: str, new: str) -> float:
    return (
        0.0
        if old == new
        else stops_apart(load_profile(workspace, old), load_profile(workspace, new))
    )


def _merged(old: Output, new: Output) -> Output:
    """After a failure, an older copy is still there, and still traced to its profile."""
    return replace(old, basis=new.basis, failure=new.failure) if new.failure else new
