"""A run, from top to bottom: scan, group, measure, match, tone, fit, plan, write, catalogue.

Each stage is a function that does what OUT does not yet hold, so it is safe to call again.
The numerics are imported late, since they take longer to load than a rerun with nothing new may.
"""

import logging
import operator
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from vigpipe import __version__
from vigpipe.config import Config, load_config
from vigpipe.errors import TransientError
from vigpipe.execution.executor import Progress
from vigpipe.io.zarr.stores import open_origin
from vigpipe.pipeline.opening import Run, open_run
from vigpipe.pipeline.outputs import Safeguards, rewrite_notes, warnings_of
from vigpipe.pipeline.scan import scan
from vigpipe.state.catalogue import inspect_catalogue, settle
from vigpipe.state.groups import GroupKey
from vigpipe.state.history import HistoryEntry, last_failures
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.statistics import FOLDER as STATISTICS
from vigpipe.state.summary import MOST_FAILURES_LISTED, GroupSummary, Summary, counted
from vigpipe.state.workspace import REPORT, digest
from vigpipe.storage import Store, open_store

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from xarray import Dataset, DataTree
    from zarr.abc.store import Store as ZarrStore

    from vigpipe.calibration.sources import Choice, Sources
    from vigpipe.pipeline.fit import Fit
    from vigpipe.pipeline.group import Groups
    from vigpipe.pipeline.plan import Plan
    from vigpipe.pipeline.results import Results
    from vigpipe.state.groups import ImageGroup

_FINISHED = "finished.json"
"""Present only while OUT is exactly as a finished run left it."""


def run(
    source: "str | os.PathLike[str] | ArrayLike | Dataset | DataTree | ZarrStore",
    out: str | os.PathLike[str],
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    *,
    lazy: bool = False,
    **settings: Any,
) -> "Results":
    """Correct the archive at `source` into `out`, or bring an earlier run's `out` up to date.

    For example, `run("photos", "corrected", write="none")`. Prefect is not involved: see
    `vigpipe.flows` for that. Warnings go to the logger `vigpipe`.

    Args:
        source: A path or a URL, a NumPy or Dask stack, an xarray object or a Zarr store.
        out: The path or URL of a new or empty folder, or of an earlier run.
        config: A YAML file or a mapping of settings.
        lazy: As in `open_results`.
        settings: Any keys of the config, which take precedence over it.

    Raises:
        VigpipeError: If the job cannot run. An image that fails is only listed in the catalogue.
    """
    from vigpipe.pipeline.results import Results

    origin = open_origin(source)
    summary = run_stages(origin, os.fspath(out), load_config(config, **settings))
    for note in *summary.notes, *summary.group_warnings():
        logging.getLogger("vigpipe").warning("%s", note)
    return Results(open_store(summary.out), lazy, origin)


def run_stages(
    source: str | Store,
    out: str,
    config: Config,
    progress: Progress | None = None,
    call: Callable[..., Any] = operator.call,
) -> Summary:
    """`call(stage, *arguments)` is a plain call here, and a Prefect task in a flow."""
    sources = _open_sources(config)
    with open_run(source, out, config, progress) as run:
        workspace, inputs = run.workspace, _inputs(run, sources)
        history = HistoryEntry(
            workspace, run.origin.location, config.settings | {"write": run.kind}
        )
        settle(workspace)
        scanned = call(scan, run)
        published = inspect_catalogue(workspace, verify=run.scope.paths is None)
        if published.is_whole and (summary := _summary_if_nothing_is_new(run, inputs)):
            return _concluded(run, history, _noted(summary, scanned.notes))
        workspace.records.delete(_FINISHED)

        from vigpipe.pipeline.catalogue import catalogue
        from vigpipe.pipeline.estimate import estimate
        from vigpipe.pipeline.group import group
        from vigpipe.pipeline.measure import measure
        from vigpipe.pipeline.plan import plan
        from vigpipe.pipeline.precompile import compiling_ahead
        from vigpipe.pipeline.write import write

        groups, measured, unavailable = call(group, run, sources), set(), {}
        fits: dict[GroupKey, Fit] = {}
        with compiling_ahead(groups):
            for own, alike in groups.by_settings(run):  # only overrides make more than one
                names, missed = call(measure, own, alike)
                measured, unavailable = measured | names, unavailable | missed
                fits |= estimate(own, alike, names, call)
        planned = call(plan, run, groups, fits, bool(unavailable) or not scanned.is_complete)
        if planned.due:
            history.write(_with_outputs(Summary(run.kind, {}, []), planned.due), finished=False)
        written = call(write, run, planned)
        notes = [*scanned.notes, *_notes_on_outputs(run, planned, written.outputs)]
        summary = call(catalogue, run, groups, fits, published)

        run.ledger.sweep()
        run.cache.sweep()
        if measured == groups.statistics and written.is_complete:
            _note_finished(run, inputs, summary)
        summary = _concluded(run, history, _with_outputs(_noted(summary, notes), written.outputs))
        if unavailable and not summary.failed:
            path, cause = min(unavailable.items())
            raise TransientError(
                f"the profiles lack {counted(len(unavailable), 'image')} that could not be read "
                f"for a time, such as {path}: {cause}; run again to complete them"
            )
        return summary


def dry_run(source: str, out: str, config: Config, progress: Progress | None = None) -> Summary:
    """What a run would do, from headers and from what OUT has stored. Nothing is written."""
    from vigpipe.pipeline.group import group
    from vigpipe.pipeline.plan import plan

    sources = _open_sources(config)
    with open_run(source, out, config, progress, dry=True) as run:
        scanned, groups = scan(run), group(run, sources)
        refusals = {each.key: _refusals(each, groups.choices[each.key]) for each in groups}
        planned = plan(run, groups, refusals | _fits_without_images(run, groups))
        notes = [*scanned.notes, *groups.notes, *_notes_on_outputs(run, planned, planned.due)]
        if unfit := sum(_refused_count(each, refusals[each.key]) for each in groups):
            notes.append(f"{counted(unfit, 'image')} would fail, as no profile or dark frame fits.")
        summary = _count_entries(run, "found", notes)
        counts, skipped = summary.counts, groups.skipped
        summary = replace(
            summary,
            groups=[_as_chosen(each, groups.choices[each.key]) for each in groups],
            counts=counts
            | {"found": counts["found"] - skipped, "skipped": counts["skipped"] + skipped},
        )
        return _with_new_failures(run, _with_outputs(summary, planned.due))


def ingest(source: str, store: str, config: Config, progress: Progress | None = None) -> Summary:
    """Decode a folder into a Zarr store, and correct nothing."""
    from vigpipe.pipeline.plan import plan
    from vigpipe.pipeline.write import write

    config = config.model_copy(update={"write": "zarr", "metadata": None})
    with open_run(source, store, config, progress, purpose="ingest") as run:
        notes, planned = scan(run).notes, plan(run, groups=None, fits={})
        notes += _notes_on_outputs(run, planned, write(run, planned).outputs)
        run.ledger.sweep()
        return _count_entries(run, "ingested", notes)


def _fits_without_images(run: Run, groups: "Groups") -> dict[GroupKey, "Fit"]:
    """For the groups whose cameras have no image left to measure, if any output rests on them."""
    from vigpipe.pipeline.estimate import estimate
    from vigpipe.state.lenses import by_lens

    if not (run.sink and any(part.current.get(run.kind) for part in run.ledger.parts)):
        return {}
    missing = run.cache.missing(STATISTICS, groups.statistics)
    fits: dict[GroupKey, Fit] = {}
    waiting = {
        each.key.camera or each.key
        for each in groups
        if each.is_estimated and any(sampled.statistics in missing for sampled in each.sample)
    }
    for lens in by_lens(groups, lambda each: each.stored_key):  # it may be on several cameras
        if waiting & (cameras := {each.key.camera or each.key for each in lens}):
            waiting |= cameras
    ready = {key: each for key, each in groups.by_key.items() if (key.camera or key) not in waiting}
    for own, alike in replace(groups, by_key=ready).by_settings(run):
        fits |= estimate(own, alike, groups.statistics - missing, operator.call)
    return fits


def _open_sources(config: Config) -> "Sources | None":
    """Known profiles and dark frames that cannot be used are refused before anything is written."""
    if not any(each.profiles or each.darks for each in config.variants()):
        return None
    from vigpipe.calibration.sources import Sources

    return Sources.open(config)


def _refusals(group: "ImageGroup", choice: "Choice") -> "Fit":
    """For a dry run: a fit with no profile, that has the refusals which the headers show."""
    from vigpipe.pipeline.fit import Fit

    unfit = {key: Fit(refusal=dark.refusal) for key, dark in group.darks.items() if dark.refusal}
    return Fit(refusal=choice.refusal, by_capture=unfit)


def _refused_count(group: "ImageGroup", fit: "Fit") -> int:
    return group.count if fit.refusal else sum(group.captures[key] for key in fit.by_capture)


def _as_chosen(group: "ImageGroup", choice: "Choice") -> GroupSummary:
    """For a dry run: its source of profiles, and why the ones before it have none."""
    refusals = sorted({dark.refusal for dark in group.darks.values()} - {""})
    passed_over = [f"not from {miss}" for miss in choice.misses]
    return GroupSummary(
        group.number,
        group.title,
        group.count,
        group.key.is_untagged,
        origin=choice.match.origin if choice.match else "",
        reason=choice.refusal or "; ".join([*passed_over, *refusals[:1]]),
        darks=group.dark_origins,
    )


def _notes_on_outputs(run: Run, planned: "Plan", outputs: Mapping[str, int]) -> Iterator[str]:
    yield from Safeguards.of(run).notes(planned.events)
    yield from rewrite_notes(run, _rewrites(outputs))
    if planned.undecided:
        yield (
            f"{counted(planned.undecided, 'other output')} would be rewritten only if measuring "
            "more images moved the profiles by more than `tolerance_stops`."
        )


def _rewrites(outputs: Mapping[str, int]) -> dict[str, int]:
    return {cause: count for cause, count in sorted(outputs.items()) if cause}


def _noted(summary: Summary, notes: list[str]) -> Summary:
    return replace(summary, notes=notes + summary.notes)


def _with_outputs(summary: Summary, outputs: Mapping[str, int]) -> Summary:
    return replace(summary, new_outputs=outputs.get("", 0), rewrite_causes=_rewrites(outputs))


def _with_new_failures(run: Run, summary: Summary) -> Summary:
    known = last_failures(run.workspace) if summary.failures else set()
    new = [(path, cause) for path, cause in summary.failures if path not in known]
    noun = "block" if run.source.kind == "zarr" else "file"
    return replace(summary, new_failures=new, entry_noun=noun)


def _concluded(run: Run, history: HistoryEntry, summary: Summary) -> Summary:
    """With what this run did, which goes into the history."""
    summary = _with_new_failures(run, summary)
    history.write(summary, finished=True)
    return replace(summary, done=dict(run.executor.done), out=run.workspace.out.location)


def _count_entries(run: Run, word: str, notes: list[str]) -> Summary:
    """For a run that makes no catalogue. `word` says what happened to the sound images."""
    counts, failures = dict.fromkeys((word, "skipped", "failed"), 0), []
    marks: Counter[str] = Counter()
    for record in run.ledger.read():
        output = record.output(run.kind)
        marks.update(absent=record.absent, edited=output.edited)
        if record.removed or record.entry.skip_because:
            counts["skipped"] += 1
        elif cause := record.entry.fail_because or record.problem or output.failure:
            counts["failed"] += 1
            failures.append((record.entry.path, cause))
            del failures[MOST_FAILURES_LISTED:]
        else:
            counts[word] += len(record.frames)
    return Summary(run.kind, counts, [], failures, notes=[*warnings_of(marks), *notes])


def _note_finished(run: Run, inputs: str, summary: Summary) -> None:
    finished = {"inputs": [inputs, run.ledger.digest], "summary": summary.to_document()}
    run.workspace.write(_FINISHED, finished, durable=True)


def _summary_if_nothing_is_new(run: Run, inputs: str) -> Summary | None:
    finished = run.workspace.read(_FINISHED)
    if not finished or finished["inputs"] != [inputs, run.ledger.digest]:
        return None
    if not run.workspace.out.stat(REPORT):
        return None
    if run.sink:
        run.sink.finish(run.items)  # a Zarr source's other variables may have changed
    return Summary.from_document(finished["summary"])


def _inputs(run: Run, sources: "Sources | None") -> str:
    """A digest of all that a run depends on beside the images."""
    known, columns = sources and sources.version, run.source.columns()
    table, scope = run.table and run.table.digest, run.scope
    looked_at = scope.include, scope.exclude, scope.paths is None or sorted(scope.paths)
    return digest(
        __version__,
        FIT_FORMAT,
        run.config.settings,
        run.kind,
        table,
        looked_at,
        known,
        columns and columns.version,
    )
