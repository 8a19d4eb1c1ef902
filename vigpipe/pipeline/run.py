"""A run, from top to bottom: scan, group, measure, match, tone, fit, write, catalogue.

Each stage is a function that does what OUT does not yet hold, so it is safe to call again.
The numerics are imported late, since they take longer to load than a rerun with nothing new may.
"""

import hashlib
import operator
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from vigpipe import __version__
from vigpipe.arrays.places import open_origin
from vigpipe.config import Config, load_config
from vigpipe.execution.executor import Progress
from vigpipe.pipeline.opening import REPORT, Run, open_images, open_run, read_file
from vigpipe.pipeline.scan import count_entries, scan
from vigpipe.state.catalogue import NAME, find_catalogue, settle
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.summary import GroupSummary, Summary
from vigpipe.state.workspace import digest
from vigpipe.storage import Store, open_store

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, DataTree
    from zarr.abc.store import Store as ZarrStore

    from vigpipe.pipeline.given import Given
    from vigpipe.pipeline.results import Results

_FINISHED = "finished.json"
"""Present only while OUT is exactly as a finished run left it."""


def run(
    source: "str | os.PathLike[str] | DataArray | Dataset | DataTree | ZarrStore",
    out: str | os.PathLike[str],
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    **settings: Any,
) -> "Results":
    """Correct the archive at `source` into `out`, or bring an earlier run's `out` up to date.

    `source` is a path or a URL, an xarray object, lazy or not, or a Zarr store object.
    `config` is a YAML file or a mapping. Any of its keys may be given by name, as in
    `write="none"`, and then overrides it. Prefect is not involved: see `vigpipe.flows` for that.

    Raises `VigpipeError` if the job cannot run. An image that fails is listed in the catalogue.
    """
    from vigpipe.pipeline.results import open_results

    run_stages(open_origin(source), os.fspath(out), load_config(config, **settings))
    return open_results(out)


def run_stages(
    source: str | Store,
    out: str,
    config: Config,
    progress: Progress | None = None,
    call: Callable[..., Any] = operator.call,
) -> Summary:
    """`call(stage, *arguments)` is a plain call here, and a Prefect task in a flow."""
    given = _open_given(config)
    with open_run(source, out, config, progress) as run:
        inputs = _inputs(run)
        settle(run.workspace.out)
        call(scan, run)
        if summary := _summary_if_nothing_is_new(run, inputs):
            return replace(summary, done=dict(run.executor.done))
        run.workspace.records.delete(_FINISHED)

        from vigpipe.pipeline.catalogue import catalogue
        from vigpipe.pipeline.fit import fit
        from vigpipe.pipeline.group import group
        from vigpipe.pipeline.match import match
        from vigpipe.pipeline.measure import measure
        from vigpipe.pipeline.tone import tone
        from vigpipe.pipeline.write import write

        groups = call(group, run)
        measured = call(measure, run, groups)
        samples = call(match, run, groups, measured)
        tones = call(tone, run, samples)
        fits = call(fit, run, samples, tones, given)
        call(write, run, groups, fits)
        summary = call(catalogue, run, groups, fits)

        run.ledger.save()
        # An image that the store withheld is missing from its fit, so the next run must try again.
        if measured == groups.statistics and not any(each.is_due(run.kind) for each in run.ledger):
            finished = {"inputs": inputs, "summary": summary.to_document()}
            run.workspace.write(_FINISHED, finished, durable=True)
        return replace(summary, done=dict(run.executor.done))


def dry_run(source: str, out: str, config: Config, progress: Progress | None = None) -> Summary:
    """What a run would find, from headers alone. Nothing is written."""
    from vigpipe.pipeline.group import group

    _open_given(config)
    with open_run(source, out, config, progress, dry=True) as run:
        scan(run)
        groups = group(run)
        found = [
            GroupSummary(each.number, each.title, each.count, each.key.is_untagged)
            for each in groups
        ]
        return replace(count_entries(run, "found"), groups=found, notes=groups.notes)


def ingest(source: str, store: str, config: Config, progress: Progress | None = None) -> Summary:
    """Decode a folder into a Zarr store, and correct nothing."""
    from vigpipe.pipeline.write import write

    config = config.model_copy(update={"write": "zarr", "metadata": None})
    with open_run(source, store, config, progress, purpose="ingest") as run:
        scan(run)
        write(run, groups=None, fits={})
        run.ledger.save()
        return count_entries(run, "ingested")


def _open_given(config: Config) -> "Given | None":
    if not config.profiles:
        return None
    from vigpipe.pipeline.given import open_given

    return open_given(config)


def _summary_if_nothing_is_new(run: Run, inputs: str) -> Summary | None:
    finished = run.workspace.read(_FINISHED)
    if not finished or finished["inputs"] != inputs or run.ledger.changed:
        return None
    if not all(map(run.workspace.out.stat, (REPORT, f"{NAME}/zarr.json"))):
        return None
    if run.sink:
        run.sink.finish(run.items)  # a Zarr source's other variables may have changed
    return Summary.from_document(finished["summary"])


def _listing(location: str, run: Run) -> bytes:
    """Changes whenever a calibration frame there does."""
    _, entries = open_images(location, run.config)
    return digest([(entry.path, entry.version) for entry in entries]).encode()


def _inputs(run: Run) -> str:
    """A digest of all that a run depends on beside the images."""
    profiles = b""
    if location := run.config.profiles:
        place = open_store(location)
        found = find_catalogue(place) if place.exists() and place.names() else None
        is_folder = place.exists() and place.names()
        if found:
            profiles = found[1]
        else:
            profiles = _listing(location, run) if is_folder else read_file(location)
    if run.config.darks:
        profiles += _listing(run.config.darks, run)
    table = run.table and run.table.digest
    return digest(
        __version__,
        FIT_FORMAT,
        run.config.settings,
        run.kind,
        table,
        hashlib.sha256(profiles).hexdigest(),
    )
