"""A run, from top to bottom: scan, group, measure, match, tone, fit, plan, write, catalogue.

Each stage is a function that does what OUT does not yet hold, so it is safe to call again.
The numerics are imported late, since they take longer to load than a rerun with nothing new may.
"""

import logging
import operator
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from vigpipe.config import Config, load_config
from vigpipe.errors import TransientError
from vigpipe.execution.executor import Progress
from vigpipe.io.zarr.stores import open_origin
from vigpipe.pipeline.opening import open_run
from vigpipe.pipeline.scan import scan
from vigpipe.pipeline.summaries import (
    FINISHED,
    concluded,
    count_entries,
    inputs_of,
    note_finished,
    noted,
    notes_on_outputs,
    summary_if_nothing_is_new,
    with_outputs,
)
from vigpipe.state.catalogue import inspect_catalogue, settle
from vigpipe.state.groups import GroupKey
from vigpipe.state.history import HistoryEntry
from vigpipe.state.summary import Summary, counted
from vigpipe.storage import Store, open_store

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from xarray import Dataset, DataTree
    from zarr.abc.store import Store as ZarrStore

    from vigpipe.calibration.sources import Sources
    from vigpipe.pipeline.fit import Fit
    from vigpipe.pipeline.results import Results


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
        workspace, inputs = run.workspace, inputs_of(run, sources)
        history = HistoryEntry(
            workspace, run.origin.location, config.settings | {"write": run.kind}
        )
        settle(workspace)
        scanned = call(scan, run)
        published = inspect_catalogue(workspace, verify=run.scope.paths is None)
        if published.is_whole and (summary := summary_if_nothing_is_new(run, inputs)):
            return concluded(run, history, noted(summary, scanned.notes))
        workspace.records.delete(FINISHED)

        from vigpipe.pipeline.catalogue import catalogue
        from vigpipe.pipeline.estimate import estimate
        from vigpipe.pipeline.group import group
        from vigpipe.pipeline.measure import measure
        from vigpipe.pipeline.plan import plan
        from vigpipe.pipeline.precompile import compiling_ahead
        from vigpipe.pipeline.write import write

        groups, measured, unavailable = call(group, run, sources), set[str](), dict[str, str]()
        fits: dict[GroupKey, Fit] = {}
        with compiling_ahead(groups):
            for own, alike in groups.by_settings(run):  # only overrides make more than one
                names, missed = call(measure, own, alike)
                measured, unavailable = measured | names, unavailable | missed
                fits |= estimate(own, alike, names, call)
        planned = call(plan, run, groups, fits, bool(unavailable) or not scanned.is_complete)
        if planned.due:
            history.write(with_outputs(Summary(run.kind, {}, []), planned.due), finished=False)
        written = call(write, run, planned)
        notes = [*scanned.notes, *notes_on_outputs(run, planned, written.outputs)]
        summary = call(catalogue, run, groups, fits, published)

        run.ledger.sweep()
        run.cache.sweep()
        if measured == groups.statistics and written.is_complete:
            note_finished(run, inputs, summary)
        summary = concluded(run, history, with_outputs(noted(summary, notes), written.outputs))
        if unavailable and not summary.failed:
            path, cause = min(unavailable.items())
            raise TransientError(
                f"the profiles lack {counted(len(unavailable), 'image')} that could not be read "
                f"for a time, such as {path}: {cause}; run again to complete them"
            )
        return summary


def dry_run(source: str, out: str, config: Config, progress: Progress | None = None) -> Summary:
    """What a run would do, from headers and from what OUT has stored. Nothing is written."""
    from vigpipe.pipeline.dry_run import foretell

    sources = _open_sources(config)
    with open_run(source, out, config, progress, dry=True) as run:
        return foretell(run, sources)


def ingest(source: str, store: str, config: Config, progress: Progress | None = None) -> Summary:
    """Decode a folder into a Zarr store, and correct nothing."""
    from vigpipe.pipeline.plan import plan
    from vigpipe.pipeline.write import write

    config = config.model_copy(update={"write": "zarr", "metadata": None})
    with open_run(source, store, config, progress, purpose="ingest") as run:
        history = HistoryEntry(run.workspace, run.origin.location, config.settings)
        notes, planned = scan(run).notes, plan(run, groups=None, fits={})
        outputs = write(run, planned).outputs
        run.ledger.sweep()
        summary = count_entries(run, "ingested", [*notes, *notes_on_outputs(run, planned, outputs)])
        return concluded(run, history, with_outputs(summary, outputs))


def _open_sources(config: Config) -> "Sources | None":
    """Known profiles and dark frames that cannot be used are refused before anything is written."""
    if not any(each.profiles or each.darks for each in config.variants()):
        return None
    from vigpipe.calibration.sources import Sources

    return Sources.open(config)
